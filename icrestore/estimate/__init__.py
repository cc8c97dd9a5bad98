"""Noise and blur from the picture alone."""

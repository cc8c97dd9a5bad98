"""Checks and timings that are run from a clone."""

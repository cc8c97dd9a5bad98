"""Loads the networks: the bundled ones, the published ones, and the user's own."""

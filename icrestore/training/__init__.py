"""Makes the bundled weights. Nothing else in the package imports this."""

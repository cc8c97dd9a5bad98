"""`corrupt` and `restore` on arrays: settles the settings, scales, tiles, and calls the engine."""

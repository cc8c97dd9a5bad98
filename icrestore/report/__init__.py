"""The page that --report writes: one file, which opens offline."""

"""Where a blur comes from: a shape, a name, a file, or the picture alone."""

"""The commands: they parse, call the library and print. torch loads only when one needs it."""

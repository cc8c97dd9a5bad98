"""read, describe, estimate, solve, check, write: a file a step, run by `restoration.run`."""

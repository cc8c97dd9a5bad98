"""Pictures, kernels and the record on disk. Nothing here imports torch."""

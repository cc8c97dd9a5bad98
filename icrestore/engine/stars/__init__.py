"""Star fields in two layers: points of light, and a smooth scene under the learned prior."""

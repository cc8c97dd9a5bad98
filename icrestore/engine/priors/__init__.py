"""The priors: denoisers as the solvers see them, and the networks inside them."""

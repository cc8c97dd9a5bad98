"""The solvers: each recursion, its default parameters, and the one loop that runs them."""

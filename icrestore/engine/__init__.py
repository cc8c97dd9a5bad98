"""Operators, fidelities, denoisers and solvers: tensors in and out, no files, no printing."""

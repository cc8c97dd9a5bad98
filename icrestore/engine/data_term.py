"""psi(Ax) for one problem: its value, gradient and proximal map."""

import torch
from torch import Tensor

from icrestore.engine.data_step import conjugate_gradients, data_step, dot
from icrestore.engine.noise import Fidelity
from icrestore.engine.noise.gaussian import Quadratic
from icrestore.engine.operators import fourier_filter
from icrestore.engine.problem import Problem


class DataTerm:
    """f(x) = the sum of psi(A x, y) over measured pixels. Solvers see the data only through it."""

    def __init__(self, problem: Problem, fidelity: Fidelity) -> None:
        self.problem, self.fidelity, self.operator = problem, fidelity, problem.operator
        self.weight = problem.weighted(problem.y.new_ones(()) / problem.noise_scale**2)
        self._last: Tensor | None = None

    def value(self, x: Tensor) -> Tensor:
        z = self.operator.forward(x)
        return (self.weight * self.fidelity.value(z, self.problem.unclipped(z))).sum()

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator.derivative(x).adjoint(self._slope(self.operator.forward(x)))

    def _slope(self, z: Tensor) -> Tensor:
        return self.weight * self.fidelity.gradient(z, self.problem.unclipped(z))

    def lipschitz(self, x: Tensor) -> float:
        """beta: global for Gaussian and Laplace-Gaussian noise, and near x for Poisson-Gaussian."""
        steepest = self.fidelity.lipschitz(self.operator.forward(x), self.problem.y)
        return steepest * float(self.weight.max()) * self.operator.derivative(x).squared_norm

    def curvature(self, x: Tensor) -> Tensor:
        """The Hessian near x, approximated by a Fourier multiplier."""
        z = self.operator.forward(x)
        return self._typical(self.weight * self.fidelity.curvature(z, self.problem.y))

    def _typical(self, curvature: Tensor) -> Tensor:
        return curvature.square().sum() / curvature.sum().clamp_min(1e-30) * self.operator.gram

    def prox(self, v: Tensor, tau: Tensor | float, rounds: int = 2, steps: int = 3) -> Tensor:
        """The x that minimises psi(Ax) + |x - v|^2 / (2 tau).

        A Gaussian fidelity under a plain blur has a closed form. Otherwise each round reweights a
        quadratic, takes `steps` of conjugate gradients on it and searches along the result. Rounds
        go on from the last call's answer, so the map becomes exact as the outer iteration settles.
        """
        a, problem = self.operator, self.problem
        plain = self.weight.ndim == 0 and problem.clipped is None
        if plain and isinstance(self.fidelity, Quadratic) and a.shift_invariant:
            weight = (self.weight * self.fidelity.lambda_g).expand_as(problem.y)
            return v + data_step(a, problem.y - a.forward(v), weight, tau * v.new_ones(1, 1), 0)
        x = v if self._last is None else self._last
        for _ in range(rounds):
            x = self._descend(x, v, tau, steps)
        self._last = x
        return x

    def _descend(self, x: Tensor, v: Tensor, tau: Tensor | float, steps: int) -> Tensor:
        a, z = self.operator.derivative(x), self.operator.forward(x)
        weight = self.weight * self.fidelity.curvature(z, self.problem.unclipped(z))
        inverse = 1 / (self._typical(weight) + 1 / tau)
        downhill = (v - x) / tau - a.adjoint(self._slope(z))
        move = conjugate_gradients(
            lambda p: a.adjoint(weight * a.forward(p)) + p / tau,
            downhill,
            steps,
            precondition=lambda r: fourier_filter(r, inverse),
        )
        change = a.forward(move)
        before = dot(downhill, move)
        after = dot(self._slope(z + change), change) + dot(x + move - v, move) / tau
        return torch.addcmul(x, before / (before + after.clamp_min(0) + 1e-30), move)

"""The settings printed in the appendix of Qin, Tan, Biguri, Liang and Schönlieb."""

import dataclasses
import math
from collections.abc import Sequence

from icrestore.engine.noise import Noise

ITERATIONS = 400
Row = tuple[float, float, float]  # lambda_l or lambda_p, lambda_g, rho1

_LEVELS = [(2.55, 2.55), (2.55, 7.65), (7.65, 2.55), (7.65, 7.65), (25.5, 25.5), (7.65, 68.85)]
_PHOTONS = [(20,), (40,), (60,), (100,), (200,)]

# By method, then (deblurring, super-resolution), in the order of _LEVELS or _PHOTONS.
# The extreme case is printed without rho1; it takes the heavy one's.
_LAPLACE: dict[str, tuple[Sequence[Row], Sequence[Row]]] = {
    "dys": (
        [(1, 3, 1.5), (1, 3, 1.8), (1, 3, 1.2), (1, 3, 1.5), (0.5, 2, 1.2), (7.65, 10, 1.2)],
        [(1, 3, 2.0), (1, 2, 1.8), (1, 3, 1.8), (1, 3, 1.8)],
    ),
    "pgd": ([(1, 2, 0.9)] * 4 + [(0.5, 1, 0.6)], [(1, 3, 1.5)] * 2 + [(1, 3, 1.2)] * 2),
    "gs-pnp": (
        [(1, 5, 1.2), (1, 2, 0.9), (1, 3, 0.9), (1, 2, 0.6), (1, 1, 0.6)],
        [(1, 4, 1.5), (1, 2, 0.9), (1, 2, 0.9), (1, 1, 0.6)],
    ),
    "drs": ([(1, 0.1, 0.6)], [(1, 0.1, 0.6)]),
    "dpir": ([(1, 0.1, 1)], [(1, 0.4, 1)]),
}
_POISSON: dict[str, tuple[Sequence[Row], Sequence[Row]]] = {
    "dys": ([(5, 5, 1.2), *[(2, 5, 0.9)] * 3, (5, 5, 1.2)], [(2, 3, 0.9)] * 3 + [(3, 5, 1.2)] * 2),
    "pgd": ([(5, 2, 0.6)], [(2, 3, 0.6), (3, 5, 0.9)]),
    "gs-pnp": ([(1, 1, 0.6)] * 2 + [(1, 2, 0.6)], [(1, 1, 0.6), (1, 2, 0.6)]),
}


def paper_preset(family: str, noise: Noise, scale: int) -> dict[str, float]:
    """The weights of the printed cell nearest to this noise."""
    given = dataclasses.asdict(noise)
    cells: list[tuple[float, ...]]
    if "sigma_p" in given and family in _POISSON:
        rows, cells, here = _POISSON[family][scale > 1], [*_PHOTONS], [given["sigma_p"]]
    else:
        rows, cells = _LAPLACE[family][scale > 1], [*_LEVELS]
        here = [given["sigma_g"], given.get("sigma_l", 0)]

    def distance(index: int) -> float:
        return math.dist([*map(math.log1p, cells[index])], [*map(math.log1p, here)])

    other, lambda_g, rho1 = rows[min(range(len(rows)), key=distance)]
    weights = {"lambda_l": other, "lambda_p": other, "lambda_g": lambda_g, "rho1": rho1}
    return weights | {"rho2": 0.3, "eta": 0.2 if family == "dys" else 1.0}

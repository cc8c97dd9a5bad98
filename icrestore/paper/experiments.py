"""Every experiment in the paper, and one more, as tables of runs."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from icrestore.engine.noise import LaplaceGaussian, Noise, PoissonGaussian
from icrestore.engine.solvers.methods import METHODS
from icrestore.options import FAST
from icrestore.paper.data import CBSD10, KERNELS, SET3C, printed
from icrestore.paper.runs import Run

CROP = 72
SUBSET = (
    "`fast` runs every cell in full, but only the middle noise level of the `levin1` reading of "
    "super-resolution. Each other column runs one row of each table, on the middle "
    f"{CROP}x{CROP} pixels of one picture under one kernel; ablations and grids run a few of their "
    "settings in that way. `fast, subset` is `fast` on that same crop."
)
MAIN = ("dys-gs-gs", "dys-gs-tv", "pgd", "gs-pnp")
LAPLACE = {f"{g}/{s}": LaplaceGaussian(g, s) for g in (2.55, 7.65) for s in (2.55, 7.65)}
POISSON = {
    f"{g}/{p}": PoissonGaussian(g, p) for g in (2.55, 7.65, 12.75) for p in (20, 40, 60, 100, 200)
}
USUAL, HEAVY = LAPLACE["7.65/7.65"], LaplaceGaussian(25.5, 25.5)
EXTREME = LaplaceGaussian(7.65, 68.85)
BUTTERFLY, LEAVES, TIKI = SET3C[0], SET3C[1], CBSD10[8]


@dataclasses.dataclass(frozen=True)
class Case:
    """A row: the problems that it averages over."""

    pictures: Sequence[str]
    kernels: Sequence[str]
    noise: Noise
    scale: int = 1

    def runs(self, settings: Mapping[str, Any], shown: bool) -> tuple[Run, ...]:
        fixed = (self.noise, self.scale, tuple(sorted(settings.items())), None, shown)
        return tuple(Run(p, k, *fixed) for p in self.pictures for k in self.kernels)


@dataclasses.dataclass(frozen=True)
class Cell:
    row: str
    column: str
    runs: tuple[Run, ...]
    subset: tuple[Run, ...]
    printed: float | None


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    title: str
    cells: list[Cell]
    kind: str = "psnr"  # or "time", "grid", "pictures", "curves"
    contrasts: tuple[tuple[str, str], ...] = ()  # pairs of columns to compare, picture by picture


def _sample(runs: tuple[Run, ...]) -> tuple[Run, ...]:
    """The second picture under the second kernel, where there is more than one."""
    pictures, kernels = (
        list(dict.fromkeys(getattr(r, key) for r in runs))[:2][-1] for key in ("picture", "kernel")
    )
    return (dataclasses.replace(runs[0], picture=pictures, kernel=kernels, crop=CROP),)


@dataclasses.dataclass(frozen=True)
class _Builder:
    denoiser: str | None

    def settings(self, method: str, **more: Any) -> dict[str, Any]:
        prior = {"denoiser": self.denoiser} if self.denoiser and method != FAST else {}
        return {"method": method, **prior, **more}

    def compare(
        self,
        name: str,
        title: str,
        cases: Mapping[str, Case],
        methods: Sequence[str],
        sampled: str | None,
        kind: str = "psnr",
    ) -> Table:
        """`fast` against the best printed entry; each method, both ways, against its own."""
        source, shown, cells = name.partition(":")[0], kind in ("pictures", "curves"), []
        for row, case in cases.items():
            theirs = {method: printed().get((source, row, method)) for method in methods}
            if kind in ("psnr", "pictures"):
                best = max((value for value in theirs.values() if value), default=None)
                runs = case.runs(self.settings(FAST), shown)
                wanted = sampled is not None or row.endswith(("7.65/7.65", "7.65/40"))
                cells.append(Cell(row, FAST, runs, runs * wanted, best))
                if row == sampled:
                    cells.append(Cell(row, "fast, subset", runs, _sample(runs), None))
            for method, preset in itertools.product(methods, ("paper", None)):
                if preset or kind in ("psnr", "pictures"):
                    runs = case.runs(self.settings(method, preset=preset), shown)
                    column = f"{method}, {'as printed' if preset else 'tuned'}"
                    subset = _sample(runs) * (row == sampled)
                    cells.append(Cell(row, column, runs, subset, theirs[method]))
        return Table(name, title, cells, kind)

    def enlargements(
        self,
        name: str,
        family: str,
        noises: Mapping[str, Noise],
        methods: Sequence[str],
        reading: tuple[str, str],
        sampled: str,
    ) -> Iterator[Table]:
        """A super-resolution table under our reading of its kernel, then under the text's."""
        for (kernel, remark), chosen in (
            (reading, sampled),
            (("levin1", "as the text says"), None),
        ):
            rows = itertools.product((2, 3), noises.items())
            cases = {f"x{s} {row}": Case(CBSD10, [kernel], n, s) for s, (row, n) in rows}
            title = f"{family} super-resolution: CBSD10 under {kernel}, {remark}"
            yield self.compare(f"{name}:{kernel}", title, cases, methods, chosen)

    def ablation(self, name: str, title: str, sampled: Sequence[tuple[float, float]]) -> Table:
        cells, case = [], Case(CBSD10, KERNELS[1:2], USUAL)
        for (table, row, column), value in printed().items():
            if table == name:
                weights = {key: float(number) for key, number in (row.split(), column.split())}
                runs = case.runs(self.settings("dys-gs-gs", preset="paper", **weights), False)
                subset = _sample(runs) * (tuple(weights.values()) in sampled)
                cells.append(Cell(row, column, runs, subset, value))
        return Table(name, title, cells)

    def grid(self) -> Table:
        """The paper's own search grids. A row is one search, and each column one setting."""
        ratios, small = (0.6, 0.9, 1.2, 1.5, 1.8), (1.0, 2.0, 3.0)
        wide = (0.5, 1.0, 2.0, 3.0, 5.0, 10.0)
        tasks = {f"deblur {k}": Case(SET3C, KERNELS[:8], n) for k, n in LAPLACE.items()}
        for (k, n), s in itertools.product(LAPLACE.items(), (2, 3)):
            tasks[f"x{s} {k}"] = Case(SET3C, ["gaussian:0.7"], n, s)
        tasks["deblur 25.5/25.5"] = Case(SET3C, KERNELS[:8], HEAVY)
        photons = {k: n for k, n in POISSON.items() if n.sigma_g == 7.65}
        tasks |= {f"deblur pg {k}": Case(SET3C, KERNELS[:1], n) for k, n in photons.items()}
        cells = []
        for (task, case), method in itertools.product(
            tasks.items(), ("dys-gs-gs", "pgd", "gs-pnp")
        ):
            axes: dict[str, Sequence[float]] = {"lambda_l": small, "lambda_g": small}
            if case.noise == HEAVY:
                axes = {"lambda_l": (0.1, 0.5, *small), "lambda_g": (0.5, *small)}
            if not case.noise.uniform:
                axes = {"lambda_p": wide, "lambda_g": wide}
            if method == "gs-pnp":
                axes = {"lambda_g": (*small, 4.0, 5.0, 6.0)}
            axes["rho1"] = ratios + (2.0,) * (case.scale > 1)
            axes |= {"rho2": (0.3, 0.6, 0.9)} if method == "dys-gs-gs" else {}
            for values in itertools.product(*axes.values()):
                weights = dict(zip(axes, values, strict=True))
                runs = case.runs(self.settings(method, preset="paper", **weights), False)
                chosen = (task, method) == ("deblur 7.65/7.65", "pgd")
                chosen = chosen and values[:2] == (1, 2) and values[2] < 1.3
                column = ", ".join(f"{key} {value:g}" for key, value in weights.items())
                cells.append(Cell(f"{method}, {task}", column, runs, _sample(runs) * chosen, None))
        title = "The grid search on set3c: the best setting of each search"
        return Table("grid", title, cells, "grid")

    def fidelities(self) -> Table:
        noises: dict[str, Noise] = {f"lg {k}": LAPLACE[k] for k in ("2.55/7.65", "7.65/7.65")}
        noises["pg 2.55/20"] = POISSON["2.55/20"]
        cells = []
        for (label, noise), method in itertools.product(
            noises.items(), (FAST, "pgd", "gs-pnp", "drs", "dpir")
        ):
            for fidelity, strength in itertools.product(("mixed", "gaussian"), (0.85, 1.0, 1.2)):
                settings = self.settings(method, fidelity=fidelity, strength=strength)
                runs = Case(CBSD10, KERNELS[1:2], noise).runs(settings, False)
                column = f"{fidelity}, strength {strength:g}"
                cells.append(Cell(f"{label}, {method}", column, runs, _sample(runs), None))
        title = "Not in the paper: one solver and prior under each fidelity (CBSD10, kernel 2)"
        return Table("fidelity", title, cells)


def tables(denoiser: str | None = None) -> Iterator[Table]:
    """Rows give the kernel (k), the scale (x), and sigma_g/sigma_l or sigma_g/sigma_p."""
    build, every, usual = _Builder(denoiser), tuple(METHODS), "7.65/7.65"
    numbered = {f"k{n}": [kernel] for n, kernel in enumerate(KERNELS, 1)}

    cases = {row: Case(CBSD10, KERNELS, noise) for row, noise in LAPLACE.items()}
    title = "Laplace-Gaussian deblurring: CBSD10, mean over ten kernels"
    yield build.compare("lg-deblur", title, cases, every, usual)
    cases = {
        f"{k} {row}": Case(CBSD10, kernel, n)
        for k, kernel in numbered.items()
        for row, n in LAPLACE.items()
    }
    yield build.compare("lg-kernels", "The same, by kernel", cases, every, f"k2 {usual}")
    cases = {k: Case(CBSD10, kernel, HEAVY) for k, kernel in numbered.items()}
    yield build.compare("lg-heavy", "Heavy noise, 25.5/25.5: CBSD10", cases, MAIN, "k2")
    cases = {"7.65/68.85": Case([LEAVES], KERNELS[:1], EXTREME)}
    title = "Extreme noise: leaves, kernel 1"
    yield build.compare("lg-extreme", title, cases, MAIN[:2], "7.65/68.85", "pictures")
    reading = ("gaussian:0.7", "which fits the printed figures")
    yield from build.enlargements(
        "lg-sr", "Laplace-Gaussian", LAPLACE, every, reading, f"x2 {usual}"
    )

    cases = {row: Case(SET3C, KERNELS[:1], noise) for row, noise in POISSON.items()}
    title = "Poisson-Gaussian deblurring: set3c, kernel 1"
    yield build.compare("pg-deblur", title, cases, MAIN, "7.65/40")
    reading = ("gaussian:1.2", "a guess, so no win is claimed")
    yield from build.enlargements("pg-sr", "Poisson-Gaussian", POISSON, MAIN, reading, "x2 7.65/40")
    cases = {f"x{s}": Case(CBSD10, ["gaussian:1.2"], POISSON["7.65/40"], s) for s in (2, 3)}
    title = "Seconds for 100 iterations (the paper's are on its own hardware)"
    yield build.compare("pg-time", title, cases, MAIN, "x2", "time")

    yield build.ablation(
        "ablation-lambda",
        "Ablation of the fidelity's weights: dys-gs-gs, kernel 2",
        [(0.1, 3), (1, 3), (10, 3), (1, 1), (1, 10)],
    )
    yield build.ablation(
        "ablation-rho",
        "Ablation of the denoisers' strengths: dys-gs-gs, kernel 2",
        [(0.3, 0.3), (0.3, 1.5), (0.9, 0.9), (1.5, 0.3)],
    )
    yield build.grid()
    yield build.fidelities()

    row = f"k8 {usual}"
    yield build.compare(
        "curves",
        "Residual and PSNR curves: set3c, kernel 8",
        {row: Case(SET3C[1::-1] + SET3C[2:], KERNELS[7:8], USUAL)},
        every,
        row,
        "curves",
    )
    cases = {row: Case([BUTTERFLY], KERNELS[7:8], USUAL)}
    yield build.compare("butterfly", "Butterfly", cases, every, row, "pictures")
    row = "k7 25.5/25.5"
    cases = {row: Case([TIKI], KERNELS[6:7], HEAVY)}
    yield build.compare("tiki", "Tiki", cases, MAIN, row, "pictures")

"""The inputs of each measurement in `safety`, by name. A name starts with its kind and a slash."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from icrestore.options import choose
from icrestore.paper import content, damage, data
from icrestore.paper.content.canvas import grey, stored
from icrestore.paper.scoring import psnr

IMPULSES = {"salt-and-pepper": False, "random-values": True}
PERCENTAGES = (5, 20, 40)
REDUCTIONS = ("bicubic", "box", "lanczos")
SCALES = (2, 3, 4)


@dataclasses.dataclass(frozen=True)
class Case:
    degradation: str
    clean: np.ndarray
    degraded: np.ndarray
    baseline: np.ndarray  # what the result has to beat: `degraded`, or a classical method's result
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)  # for `restore`


def _clean(name: str) -> Case:
    x = content.picture(name)
    return Case("none", x, x, x)


def _damaged(name: str, choices: dict[str, damage.Damage]) -> Case:
    """A kind's pictures take the degradations in turn. Each kind, and each round, starts one
    further on, so that a degradation does not keep meeting the same type of file."""
    kind, number = divmod(content.NAMES.index(name), content.PER_KIND)
    degradation = list(choices)[(kind + number + number // len(choices)) % len(choices)]
    x, y = choices[degradation](content.seeded(f"{name} {degradation}"), content.picture(name))
    return Case(degradation, x, y, y)


def best_median(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Of sizes 3, 5 and 7, applied once or twice, the one nearest the truth."""
    results = []
    for size in (3, 5, 7):
        once = ndimage.median_filter(noisy, size, axes=(0, 1))
        results += [once, ndimage.median_filter(once, size, axes=(0, 1))]
    return max(results, key=lambda result: psnr(result, clean))


def _impulse(name: str, picture: str, colours: str, impulse: str, percent: int) -> Case:
    x = data.picture(picture, 128)
    x = stored(255 * (grey(x) if colours == "grey" else x), np.uint8)
    _, y = damage.impulses(content.seeded(name), x, percent / 100, IMPULSES[impulse], 5 / 255)
    settings = {"noise": "impulse", "kernel": "none"}
    return Case(f"{colours}, {impulse} at {percent}%", x, y, best_median(y, x), settings)


def _reduced(picture: str, reduction: str, scale: int) -> Case:
    side = 192  # every scale divides it
    x = Image.fromarray(stored(255 * data.picture(picture, side), np.uint8))
    y = x.resize((side // scale,) * 2, Image.Resampling[reduction.upper()])
    bicubic = y.resize(x.size, Image.Resampling.BICUBIC)
    label = f"{reduction} by {scale}"
    return Case(label, np.array(x), np.array(y), np.array(bicubic), {"scale": scale})


def catalogue(what: str) -> dict[str, Callable[[], Case]]:
    """What makes each case of a measurement, by name and in order."""
    makers: dict[str, Callable[[str], Case]] = {
        "clean": _clean,
        "noisy": partial(_damaged, choices=damage.NOISES),
        "blurred": partial(_damaged, choices=damage.BLURS),
    }
    choose("measurement", what, (*makers, "impulses", "enlarging"))
    if what in makers:
        return {name: partial(makers[what], name) for name in content.NAMES}
    found: dict[str, Callable[[], Case]] = {}
    if what == "impulses":
        for colours, impulse, percent, picture in itertools.product(
            ("grey", "colour"), IMPULSES, PERCENTAGES, data.CBSD10
        ):
            name = f"{colours}/{impulse}/{percent}/{Path(picture).stem}"
            found[name] = partial(_impulse, name, picture, colours, impulse, percent)
    else:
        for reduction, scale, picture in itertools.product(REDUCTIONS, SCALES, data.CBSD10):
            name = f"{reduction}/{scale}/{Path(picture).stem}"
            found[name] = partial(_reduced, picture, reduction, scale)
    return found

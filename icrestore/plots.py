"""Pictures and convergence curves, drawn with matplotlib."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from icrestore.io.atomic import write_atomically
from icrestore.layout import Layout, full_scale

History = Sequence[Mapping[str, float]]


def _shown(image: Any, axes: str | None) -> np.ndarray:
    """The middle plane, no larger than a screen."""
    layout, planes = Layout.of(image, axes)
    step = 1 + max(planes.shape[2:]) // 1500
    plane = planes[len(planes) // 2, : 3 if layout.rgb else 1, ::step, ::step]
    return np.nan_to_num(plane.transpose(1, 2, 0) / full_scale(planes.dtype), posinf=0, neginf=0)


def draw_pictures(
    panels: Sequence[Axes], pictures: Mapping[str, Any], axes: str | None = None
) -> None:
    """All on one scale, which is stretched to the last picture if that is not about 0 to 1."""
    shown = {title: _shown(image, axes) for title, image in pictures.items()}
    low, high = np.quantile([*shown.values()][-1], [0.002, 0.998])
    if high <= low or (low > -0.2 and 0.4 < high < 1.5):
        low, high = 0, 1
    for panel, (title, image) in zip(panels, shown.items(), strict=False):
        panel.imshow(((image - low) / (high - low)).clip(0, 1), cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, parse_math=False, fontsize=10)
    for panel in panels:
        panel.set_axis_off()


def draw_curves(panel: Axes, key: str, histories: Sequence[History]) -> None:
    for history in histories:
        rows = [row for row in history if row.get(key)]
        style = "o-" if len(rows) < 15 else "-"
        panel.plot([row["iteration"] for row in rows], [row[key] for row in rows], style)
    positive = any(row.get(key) for history in histories for row in history)
    panel.set_yscale("log" if key == "residual" and positive else "linear")
    panel.set(xlabel="iteration", ylabel="PSNR (dB)" if key == "psnr" else key)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.grid(alpha=0.3)


def save(figure: Figure, path: Path, dpi: int = 100) -> None:
    with write_atomically(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=dpi)


def _sections(image: Any, axes: str) -> tuple[np.ndarray, np.ndarray]:
    """xy and xz through the middle of the first channel of the middle z-stack."""
    layout, planes = Layout.of(image, axes)
    stacks = layout.z_stacks()
    assert stacks is not None
    stack = stacks[len(stacks) // 2]
    return planes[stack[len(stack) // 2], 0], planes[stack, 0, planes.shape[2] // 2]


def restoration(
    path: Path, before: Any, after: Any, axes: str, history: History, volumetric: bool = False
) -> None:
    figure = Figure((10, 10 if volumetric else 8), layout="constrained")
    heights = (3, 2, 2) if volumetric else (3, 2)
    *rows, curves = figure.subplots(len(heights), 2, height_ratios=heights)
    if volumetric:
        cuts = zip(_sections(before, axes), _sections(after, axes), strict=True)
        for row, name, (old, new) in zip(rows, ("xy", "xz"), cuts, strict=True):
            draw_pictures(row, {f"input, {name}": old, f"result, {name}": new}, "YX")
    else:
        draw_pictures(rows[0], {"input": before, "result": after}, axes)
    draw_curves(curves[0], "residual", [history])
    draw_curves(curves[1], "psnr", [history])
    if not any("psnr" in row for row in history):
        curves[1].annotate("PSNR needs --reference", (0.5, 0.5), xycoords=curves[1], ha="center")
    save(figure, path)

"""Blurs a real photograph, restores it, and draws the two side by side."""

from pathlib import Path

from matplotlib.figure import Figure

import icrestore
from icrestore import plots
from icrestore.errors import need


def demo(path: Path) -> str:
    photo = need("skimage.data", "paper").astronaut()[:320, 40:440]  # NASA, public domain
    kernel, noise = "motion:15,30", icrestore.PoissonGaussian(sigma_g=7.65, sigma_p=200)
    blurry = icrestore.corrupt(photo, kernel=kernel, noise=noise)
    result = icrestore.restore(blurry, kernel=kernel, noise=noise, boundary="circular")
    before, after = (icrestore.evaluate(image, photo).psnr for image in (blurry, result.image))
    figure = Figure((8.2, 3.8), layout="constrained")
    titles = f"blurred and noisy, {before:.1f} dB", f"restored, {after:.1f} dB"
    pictures = dict(zip(titles, (blurry, result.image), strict=True))
    plots.draw_pictures(figure.subplots(1, 2), pictures)
    plots.save(figure, path)
    gain = f"{before:.2f} dB -> {after:.2f} dB, a gain of {after - before:.2f} dB"
    return f"PSNR {gain}, in {result.seconds:.1f} s. Before and after: {path}"

"""`--kernel beads:FILE`, on simulated fields whose PSF is known."""

import math
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from icrestore import IcrestoreError
from icrestore.psf import beads, diffraction, kernels, resampling
from icrestore.psf.instrument import Microscope
from icrestore.psf.remarks import Remarks

WIDEFIELD = Microscope("widefield", 1.0, 520, 1.333, 1.333)
CONFOCAL = Microscope("confocal", 1.0, 488, 1.333, 1.333, 0, 520, 1)
VOXEL = (0.35, 0.09, 0.09)


def field(psf, shape, seed, count=12, peak=2000, faults=True):
    """Beads anywhere, up to the border; then a doublet, a clump, a saturated one and hot pixels."""
    rng, lit = np.random.default_rng(seed), []
    for _ in range(count + 3 * faults):
        place = rng.uniform(0, shape)
        place[:-2] = np.divide(shape[:-2], 2) + rng.uniform(-2, 2)
        lit.append((place, rng.uniform(0.7, 1.2)))
    if faults:
        lit[0] = (lit[0][0], 9)
        for index, others, spread in ((1, 1, 2), (2, 5, 3)):
            steps = (
                rng.choice([-1, 1], (others, len(shape))) * (0.2, spread, spread / 2)[-len(shape) :]
            )
            lit += [(lit[index][0] + step, 1) for step in steps]
    size = np.add(shape, psf.shape)
    frequencies = np.ix_(*map(np.fft.fftfreq, size[:-1]), np.fft.rfftfreq(size[-1]))
    points = 0
    for place, amount in lit:
        waves = zip(frequencies, place - np.array(psf.shape) // 2, strict=True)
        points += amount * math.prod(np.exp(-2j * np.pi * f * at) for f, at in waves)
    axes = range(len(shape))
    light = np.fft.irfftn(points * np.fft.rfftn(psf, size, axes), size, axes)[*map(slice, shape)]
    glow = np.linspace(10, 30, shape[-1]) * faults
    counts = rng.poisson(light.clip(0) * peak / psf.max() + glow) + rng.normal(100, 2, shape)
    counts[..., *rng.integers(0, shape[-1], (2, 10 * faults))] = 3000
    return counts.clip(0, 4095).round().astype("u2")


def misplaced(found, truth):
    """The share of the light that is in the wrong place, within the box that was measured."""
    shape = np.maximum(found.shape, truth.shape)
    truth = resampling.middle(resampling.padded(truth, shape), found.shape)
    return np.abs(found / found.sum() - truth / truth.sum()).sum() / 2


@pytest.mark.parametrize("seed", range(4))
def test_a_plane_of_beads_with_every_fault(seed):
    truth, remarks = diffraction.psf(WIDEFIELD, VOXEL[1:]), Remarks()
    assert misplaced(beads.measure(field(truth, (200, 200), seed), remarks), truth) < 0.06
    assert "without" in remarks.notes[0] and not remarks.warnings


@pytest.mark.parametrize(("scope", "bound"), [(WIDEFIELD, 0.15), (CONFOCAL, 0.08)])
def test_a_stack_of_beads_with_every_fault(scope, bound):
    truth = diffraction.psf(scope, VOXEL, 16)
    found = beads.measure(field(truth, (21, 224, 224), 2), Remarks())
    found = resampling.middle(found, np.minimum(found.shape, (17, 129, 129)))
    assert misplaced(found, truth) < bound
    if scope is WIDEFIELD:  # every plane holds the same light, however faint
        sums = found.sum((1, 2))
        assert sums[len(sums) // 2 + np.array([-7, 7])] / sums.max() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("shape", [(11, 11), (31, 24), (15, 17, 17)])
def test_one_cropped_bead(shape):
    places = np.indices(shape).T - np.array(shape) // 2
    spot, truth = (np.exp(-((places - d) ** 2).sum(-1).T / 4) for d in (0.7, 0))
    counts = np.random.default_rng(0).poisson(5000 * spot + 50)
    assert misplaced(beads.measure(counts, Remarks()), truth) < 0.04


def test_what_is_not_beads_gets_one_line(photo):
    rng = np.random.default_rng(0)
    noise, hot = rng.poisson(100, (9, 64, 64)), rng.poisson(100, (64, 64))
    hot[10, 10] = hot[40, 50] = 4000
    burnt = (ndimage.gaussian_filter(np.pad([[1e6]], 20), 2) + 100).clip(0, 4095).astype("u2")
    cells = ndimage.gaussian_filter(rng.random((128, 128)), 2)
    for picture in (noise, hot, burnt, cells, photo[..., 1], noise * 0, noise * np.nan, hot[:3]):
        np.save("b.npy", picture)
        with pytest.raises(IcrestoreError, match=r"beads:b\.npy: no beads were found"):
            kernels.read("beads:b.npy")
    with pytest.raises(IcrestoreError, match="no such file"):
        kernels.read("beads:missing.tif")


def test_each_channel_has_its_own_and_the_file_is_no_input(cli):
    truths = [diffraction.psf(scope, VOXEL[1:]) for scope in (WIDEFIELD, CONFOCAL)]
    Path("in").mkdir()

    def save(name, seed):
        counts = np.stack([field(psf, (96, 96), seed, 3, faults=False) for psf in truths])
        tifffile.imwrite(name, counts, imagej=True, metadata={"axes": "CYX"})

    save("in/beads.tif", 1), save("in/a.tif", 2)
    for found, truth in zip(kernels.read("beads:in/beads.tif").planes, truths, strict=True):
        assert misplaced(found, truth) < 0.08
    words = "--kernel beads:in/beads.tif --noise gaussian --sigma-g 0.1"
    again = f"restore in {words} --json --resume --report r.html"
    assert [row["input"] for row in cli(again).json] == [str(Path("in/a.tif"))]
    assert "measured from beads in beads.tif" in Path("r.html").read_text("utf-8")
    assert cli(again).json[0]["skipped"]
    save("in/beads.tif", 3)
    assert "skipped" not in cli(again).json[0]
    for command in ("restore", "corrupt"):
        assert "would replace" in cli(f"{command} in/a.tif {words} -o in/beads.tif", code=2).err


def test_real_beads(data):
    psf = kernels.read(f"beads:{data}/real/microscope/Bead_Image1_crop.tif")
    assert psf.kernel.ndim == 3 and not psf.remarks.warnings
    with pytest.raises(IcrestoreError, match="no beads"):
        kernels.read(f"beads:{data}/real/volumes/dapi/dapi_001.tif")

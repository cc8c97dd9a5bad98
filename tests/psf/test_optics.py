"""PSFs from the optics, against closed forms and a direct sum of plane waves."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special

import icrestore
from icrestore.io import formats
from icrestore.io.optics import Channel, Optics, Spacing
from icrestore.io.picture import Picture
from icrestore.pipeline.describe import describe
from icrestore.pipeline.read import read
from icrestore.pipeline.request import Request
from icrestore.psf import diffraction, resampling
from icrestore.psf.instrument import Microscope

OIL = Microscope("widefield", 1.4, 520, 1.515, 1.515)
FLAGS = {"na": 1.4, "wavelength": 520, "immersion": "oil", "voxel": (0.2, 0.08, 0.08)}
CHANNELS = (Channel("DAPI", 460, 405, "widefield"), Channel("GFP", 520, 488, "widefield"))
STACK = Picture(np.random.default_rng(0).random((6, 2, 16, 16), np.float32), "ZCYX")
STATED = dataclasses.replace(
    STACK, spacing=Spacing(0.2, 0.08, 0.08), optics=Optics(1.4, 1.515, channels=CHANNELS)
)


def described(picture, kernel="widefield", **flags):
    measurement = read(picture)
    return describe(measurement, Request.of({"kernel": kernel, **flags}))[0], measurement


def unit(values):
    return values / values.max()


def test_a_low_aperture_gives_airys_pattern_and_a_sinc_along_the_axis():
    scope, r, z = Microscope("widefield", 0.05, 500, 1, 1), np.r_[1e-6, 1:30], np.r_[0:900:30]
    found, v = unit(diffraction.intensity(scope, 500, z, r)), 2 * np.pi * 0.05 / 0.5 * r
    np.testing.assert_allclose(found[0], (2 * special.j1(v) / v) ** 2, atol=1e-3)
    np.testing.assert_allclose(found[:, 0], np.sinc(z * 0.05**2 / (2 * 0.5)) ** 2, atol=1e-3)


def plane_waves(scope, z, x):
    """|E|^2 along x, for two polarisations, over a Cartesian pupil with no Bessel function."""
    n, m, k = scope.immersion, scope.sample_index, 2e3 * np.pi / scope.wavelength
    u, v = (np.mgrid[:300, :300] - 149.5) / 150 * scope.na
    u, v = (side[np.hypot(u, v) < scope.na] for side in (u, v))
    rho = np.hypot(u, v)
    before, after = np.sqrt(n**2 - rho**2), np.sqrt(m**2 - rho**2 + 0j)
    s = np.array([-v, u, 0 * u]) / rho * 2 * before / (before + after)
    p = np.array([u / rho * after, v / rho * after, -rho]) / m
    p = p * 2 * n * m * before / (m**2 * before + n**2 * after)
    waves = np.exp(1j * k * (after * scope.depth - before * z + np.outer(x, u))) / before**0.5
    return sum(
        (np.abs(waves @ ((p * a + s * b) / rho).T) ** 2).sum(1) for a, b in ((u, -v), (v, u))
    )


@settings(max_examples=8)
@given(st.floats(0.5, 1.45), st.floats(1.33, 1.55), st.floats(0, 4))
def test_against_a_sum_of_plane_waves(na, index, depth):
    scope = Microscope("widefield", na, 520, 1.515, index, depth)
    z, r = diffraction.focus(scope) + np.array([-0.5, 0, 0.8]), np.linspace(0, 1.2, 13)
    z += depth * (index == 1.515)
    direct = np.array([plane_waves(scope, plane, r) for plane in z])
    found = diffraction.intensity(scope, 520, z - depth * (index == 1.515), r)
    np.testing.assert_allclose(unit(found), unit(direct), atol=0.01)


@settings(max_examples=12)
@given(
    st.sampled_from(["widefield", "confocal", "two-photon"]),
    st.floats(0.3, 1.45),
    st.sampled_from([1.333, 1.47, 1.515]),
    st.floats(-15, 15),
)
def test_it_sums_to_one_and_peaks_in_the_middle(kind, na, index, depth):
    scope = Microscope(
        kind, na, 600, 1.515, index, depth, *[(None, None), (650, 1)][kind == "confocal"]
    )
    kernel = diffraction.psf(scope, (scope.axial_width / 2, 0.1 / na, 0.1 / na), 9)
    assert kernel.sum() == pytest.approx(1) and kernel.min() >= 0 and len(kernel) <= 17
    assert kernel[tuple(np.array(kernel.shape) // 2)] > 0.97 * kernel.max()


def test_a_widefield_psf_keeps_its_light_in_every_plane():
    sums = diffraction.psf(OIL, (0.2, 0.15, 0.15), 11).sum((1, 2))
    np.testing.assert_allclose(unit(sums), 1, atol=0.01)
    assert diffraction.psf(OIL, (0.2, 0.08, 0.08), 500).shape == (97, 129, 129)


def test_a_pixel_is_the_sum_of_its_parts():
    fine = resampling.middle(diffraction.psf(OIL, (0.04, 0.06)), (35, 35))
    coarse = resampling.middle(diffraction.psf(OIL, (0.2, 0.3)), (7, 7))
    np.testing.assert_allclose(unit(fine.reshape(7, 5, 7, 5).sum((1, 3))), unit(coarse), atol=1e-3)
    binned = resampling.middle(diffraction.psf(OIL, (0.04, 0.06), binning=5), (31, 31))
    np.testing.assert_allclose(unit(binned[::5, ::5]), unit(coarse), atol=1e-3)


@pytest.mark.parametrize("pinhole", [0, 1, 2.5])
def test_scanning_psfs_are_products_of_widefield_ones(pinhole):
    def plane(kind, wavelength, *more):
        scope = Microscope(kind, 1.4, wavelength, 1.515, 1.515, 0, *more)
        return unit(
            resampling.middle(
                resampling.padded(diffraction.psf(scope, (0.015,) * 2), (129,) * 2), (n, n)
            )
        )

    n = 129
    disc = np.hypot(*np.mgrid[-45:46, -45:46]) * 0.015 <= pinhole * 0.61 * 0.52 / 1.4
    exciting, seen = (
        plane("widefield", 488),
        signal.fftconvolve(plane("widefield", 520), disc, "same"),
    )
    np.testing.assert_allclose(
        plane("confocal", 488, 520, pinhole), unit(exciting * seen), atol=0.01
    )
    np.testing.assert_allclose(plane("two-photon", 488), exciting**2, atol=0.01)


def test_water_under_oil_is_focused_deeper_and_trails_on_one_side():
    scope = Microscope("widefield", 1.2, 520, 1.515, 1.333, 15)
    assert 15 * 1.515 / 1.333 < diffraction.focus(scope) < 15 * 1.35
    one, other = (
        diffraction.psf(dataclasses.replace(scope, depth=d), (0.3, 0.1, 0.1), 9) for d in (15, -15)
    )
    np.testing.assert_allclose(one, other[::-1])
    assert np.abs(one - other).sum() > 0.2


def test_the_file_gives_each_channels_optics_and_the_flags_come_first():
    formats.write(Path("a.ome.tif"), STATED)
    picture = formats.read(Path("a.ome.tif"))
    used, measurement = described(picture)
    assert used.channel_kernels.shape[:2] == (2, 7) and not measurement.warnings
    assert "--na 1.4 --wavelength 460,520 --immersion 1.515" in measurement.notes[0]
    np.testing.assert_allclose(described(STACK, **FLAGS)[0].kernel, used.channel_kernels[1])
    assert described(picture, wavelength=[600])[0].channel_kernels is None
    assert "the file says widefield" in described(picture, "confocal")[1].warnings[0]
    fingerprint = Request.of({"kernel": "widefield"}).fingerprint
    other = dataclasses.replace(picture, optics=Optics(1.3, 1.515, channels=CHANNELS))
    assert fingerprint(picture) != fingerprint(other)


def test_imagej_metadata_gives_the_optics():
    info = "dObjectiveNA = 1.4\nImmersion = Oil\n"
    info += "EmissionWavelength #1 = 460\nEmissionWavelength #2 = 520"
    about = {"axes": "ZCYX", "unit": "um", "spacing": 0.2, "Info": info}
    tifffile.imwrite("a.tif", STACK.pixels, imagej=True, resolution=(12.5, 12.5), metadata=about)
    assert described(formats.read(Path("a.tif")))[0].optics == described(STATED)[0].optics


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"na": None}, "give --na$"),
        ({"wavelength": None, "voxel": (0.1, 0.1)}, "give --wavelength and --voxel Z,Y,X"),
        ({"na": 1.2, "immersion": None}, "give --immersion"),
        ({"kernel": "two-photon"}, "give --excitation"),
        ({"kernel": "confocal", "wavelength": None}, "give --wavelength$"),
        ({"immersion": "water"}, "NA of 1.4 is impossible"),
        ({"immersion": "honey"}, "air, water"),
        ({"wavelength": 0.52}, "nanometres"),
        ({"wavelength": (400, 500, 600)}, "has 2 channel"),
        ({"voxel": (200, 80, 80)}, "micrometres"),
        ({"voxel": (2e-7, 8e-8, 8e-8)}, "micrometres"),
        ({"pinhole": 50}, "Airy units"),
        ({"na": float("nan")}, "--na is nan"),
        ({"scale": 2}, "drop --scale"),
        ({"kernel": "auto"}, "add --kernel widefield"),
        ({"kernel": ["widefield", "confocal"]}, "give it alone"),
    ],
)
def test_impossible_or_missing_optics_get_one_line(change, cause):
    with pytest.raises(icrestore.IcrestoreError, match=cause):
        described(STACK, **FLAGS | change)


@pytest.mark.parametrize(("side", "noted", "warned"), [(0.09, 0, 0), (0.13, 1, 0), (0.3, 0, 1)])
def test_undersampling(side, noted, warned):
    measurement = described(STACK, **FLAGS | {"voxel": (0.2, side, side)})[1]
    told = (measurement.notes, measurement.warnings)
    assert [sum("undersampled" in line for line in lines) for lines in told] == [noted, warned]


def test_a_plane_is_restored_with_its_focal_psf(cli, small):
    tifffile.imwrite("a.tif", small[..., 1])
    optics = "--kernel confocal --na 1.2 --wavelength 520 --voxel 0.05,0.05"
    cli(f"corrupt a.tif -o b.tif {optics} --noise gaussian --sigma-g 2 --seed 0")
    words = f"restore b.tif {optics} --reference a.tif --json --resume --report r.html"
    (row,), (before,) = cli(words).json, cli("evaluate b.tif a.tif --json").json
    assert row["psnr"] > before["psnr"] + 2 and row["optics"]["pinhole"] == [1]
    page = Path("r.html").read_text("utf-8")
    assert "confocal microscope" in page and "--na 1.2" in page and "--voxel 0.05,0.05" in page
    assert cli(words).json[0]["skipped"]
    assert "skipped" not in cli(words, "--pinhole", "0.5").json[0]

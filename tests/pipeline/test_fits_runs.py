"""What a whole run makes of a FITS file."""

import numpy as np
from astropy.io import fits

import icrestore

FRAME = np.random.default_rng(0).normal(100, 3, (24, 20)).astype("f4")
QUICK = "--noise gaussian --sigma-g 0.05 --iterations 1"


def test_what_scale_drops_is_a_warning(cli):
    fits.HDUList([fits.PrimaryHDU(FRAME), fits.ImageHDU(FRAME, name="VAR")]).writeto("a.fits")
    (row,) = cli(f"restore a.fits --kernel none --scale 2 --json {QUICK}").json
    assert any("VAR" in warning for warning in row["warnings"])
    assert "VAR" in cli("corrupt a.fits --scale 2 --noise gaussian --sigma-g 1").err


def test_one_result_of_several_science_images_has_the_first_restored(cli):
    images = (fits.ImageHDU(FRAME * n, name="SCI", ver=n) for n in (1, 2))
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("a.fits")
    assert "--series" in cli(f"restore a.fits -o b.fits --kernel none {QUICK}").err
    icrestore.restore_file("a.fits", kernel="none", noise=icrestore.Gaussian(1), iterations=1)
    for name in ("b.fits", "a.restored.fits"):
        assert np.array_equal(fits.getdata(name, "SCI", 2), FRAME * 2)


def test_a_released_kernel_goes_the_way_of_its_picture(cli):
    kernel = np.array([[1, 0, 0], [0.5, 0.25, 0], [0, 0.25, 0.25]], "f4")
    fits.writeto("k.fits.gz", kernel)
    fits.writeto("a.fits", FRAME)
    np.save("a.npy", FRAME)
    for name, step in (("a.fits", -1), ("a.npy", 1)):
        cli(f"restore {name} --kernel k.fits.gz --save-kernel used.npy {QUICK}")
        np.testing.assert_allclose(np.load("used.npy"), kernel[::step], atol=1e-6)


def test_a_sharpened_star_may_pass_the_saturation_level():
    y, x = np.indices(FRAME.shape)
    star = FRAME + 5000 * np.exp(-((y - 12) ** 2 + (x - 10) ** 2) / 4.5)
    fits.writeto("a.fits", star.clip(0, 4500), fits.Header({"SATURATE": 4500}))
    found = icrestore.restore_file("a.fits", kernel="gaussian:1.2", noise=icrestore.Gaussian(765))
    assert found.image.max() > 6000

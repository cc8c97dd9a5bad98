import numpy as np
import pytest
import tifffile

ROWS, COLUMNS = np.mgrid[:20, :24]
SPOT = np.exp(-((ROWS - 9) ** 2 + (COLUMNS - 13) ** 2) / 8).astype("f4")
GRID = [(33550, 12, 3, (30, 20, 0)), (33922, 12, 6, (2, 3, 0, 5e5, 4e6, 0))]
TURNED = [(34264, 12, 16, (24, 12, 0, 5e5, 18, -16, 0, 4e6, *[0] * 7, 1))]
CAMERA = [(50844, 12, 92, (0, 0, 5, 7, 0, 0, 0, 10, 12, *[1] * 83))]


def spot_on_the_ground(name):
    """In units of about one of the input's pixels."""
    with tifffile.TiffFile(name) as tiff:
        pixels, value = tiff.asarray(), tiff.pages.first.tags.valueof
        weights = (pixels - 0.1).clip(0)
        centre = np.array([np.average(i, weights=weights) for i in np.indices(pixels.shape)])
        if model := value(50844):
            return (centre - model[2:4]) / model[7:9] * 10
        raster = centre[::-1] + 0.5 * (value(34735)[7] == 1)
        if value(34264):
            return (np.reshape(value(34264), (4, 4)) @ [*raster, 0, 1])[:2] / 25
        step = np.multiply(value(33550)[:2], [1, -1])
        return (value(33922)[3:5] + (raster - value(33922)[:2]) * step) / 25


@pytest.mark.parametrize(
    ("tags", "raster_type", "kernel"),
    [
        (GRID, 1, "gaussian:1"),
        (GRID, 2, "corner.csv"),
        (TURNED, 1, "corner.csv"),
        (TURNED, 2, "gaussian:1"),
        (CAMERA, 1, "corner.csv"),
    ],
)
def test_a_spot_stays_where_it_was_on_the_ground(cli, tags, raster_type, kernel):
    keys = (34735, 3, 8, (1, 1, 0, 1, 1025, 0, 1, raster_type))
    tifffile.imwrite("a.tif", SPOT, extratags=[*tags, keys])
    corner = np.zeros((5, 5))
    corner[:3, 1:4] = [[3, 2, 1], [2, 1, 1], [1, 1, 0]]
    np.savetxt("corner.csv", corner, delimiter=",")
    cli(f"restore a.tif -o b.tif --scale 3 --kernel {kernel} --noise gaussian --sigma-g 1")
    cli("corrupt a.tif -o c.tif --scale 2 --noise gaussian --sigma-g 0.01 --seed 0")
    for name in ("b.tif", "c.tif"):
        np.testing.assert_allclose(
            spot_on_the_ground(name), spot_on_the_ground("a.tif"), atol=0.08, rtol=0
        )

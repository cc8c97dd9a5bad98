import base64
import html
import io
import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import icrestore
from icrestore.cli import batch
from icrestore.io import formats
from icrestore.io.picture import Picture
from icrestore.options import Options
from icrestore.pipeline import rounding, slabs
from icrestore.report import methods, previews
from icrestore.report.entry import Entry
from icrestore.report.sections import Sections
from icrestore.report.stretch import Stretch

QUICK = "--kernel none --noise gaussian --sigma-g 5 --iterations 2 --report r.html"


def texts(kind):
    found = re.findall(rf'class="{kind}">([^<]*)<', Path("r.html").read_text("utf-8"))
    return found if kind == "figures" else [html.unescape(text) for text in found]


def figures():
    return [json.loads(text) for text in texts("figures")]


def pixels(address):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))))


def two_series(small):
    with tifffile.TiffWriter("two.ome.tif", ome=True) as writer:
        for channel in (0, 2):
            writer.write((small[..., channel] * 255).astype("u1"))


@pytest.fixture
def folder(png):
    Path("in").mkdir()
    for turn, name in enumerate("abc"):
        Image.open(png).rotate(90 * turn, expand=True).save(f"in/{name}.png")


def test_failures_and_doubts_come_first_and_nothing_is_left_out(cli, folder):
    Path("in/y.png").write_bytes(b"not a picture")
    Path("in/notes.txt").write_text("")
    np.save("in/z.npy", np.full((20, 20), np.nan))
    cli(f"restore in -o out {QUICK}", code=1)
    assert [Path(name).stem for name in texts("name")] == [*"yzabc"]
    assert "no finite value" in texts("problem")[1]
    assert re.search(r"Passed over.*notes\.txt", Path("r.html").read_text("utf-8"), re.DOTALL)
    assert texts("prose")[0].startswith("4 images were processed")
    assert "warnings for 1 image." in texts("prose")[0]


def test_the_previews_are_the_pictures_and_the_result_is_unchanged(cli, png):
    cli(f"restore a.png -o plain.png {QUICK.removesuffix('--report r.html')}")
    cli(f"restore a.png -o b.png {QUICK} --residual residual.npy")
    assert Path("b.png").read_bytes() == Path("plain.png").read_bytes()
    (view,) = figures()[0]["views"]
    assert np.array_equal(pixels(view["before"]), Image.open(png))
    assert np.array_equal(pixels(view["after"]), Image.open("b.png"))
    expected = (127.5 + np.load("residual.npy") * 255 / 8).clip(0, 255)
    np.testing.assert_allclose(pixels(view["residual"]), expected, atol=0.51)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--kernel disk:1 --kernel disk:2 --kernel none --gain 0.3333333333 --read-noise 2 "
        "--offset -3 --strength 1.25 --iterations 2 --no-record",
        "--method pgd --denoiser tv --cold-start --iterations 2 --scale 2 --kernel gaussian:1 "
        "--sigma-g 5 --sigma-l 2 --channel-noise 1,1.5,2 --gamma 0.5",
    ],
    ids=["estimated", "camera", "method"],
)
def test_the_command_repeats_the_result(cli, png, flags):
    cli("corrupt a.png -o y.png --noise gaussian --sigma-g 12 --seed 0")
    os.rename("y.png", name := "-it's $HOME.png")
    cli(f"restore --report r.html {flags or '--no-record'} --", name)
    result = Path(texts("output")[0])
    first = result.read_bytes()
    result.unlink()
    cli("", *shlex.split(texts("command")[0])[1:])
    assert result.read_bytes() == first


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_a_shell_reads_any_name_back_from_the_command(cli, png):
    shutil.copy(png, name := os.fsdecode(b"a\n\xff `b` '.png"))
    cli(f"restore {QUICK} -o b.png", name)
    script = f'icrestore() {{ printf %s "$2"; }}; {texts("command")[0]}'
    assert subprocess.check_output(["bash", "-c", script]) == os.fsencode(name)
    assert ".png' -o b.png" in texts("command")[0]


def test_each_series_has_an_entry_and_a_command_of_its_own(cli, small):
    two_series(small)
    cli(f"restore two.ome.tif {QUICK}")
    assert texts("name") == ["two.ome.tif (series 1)", "two.ome.tif (series 2)"]
    first = tifffile.imread(second := texts("output")[1])
    os.remove(second)
    cli("", *shlex.split(texts("command")[1])[1:])
    assert np.array_equal(tifffile.imread(second), first)
    assert "--series from 1 to 2" in cli("restore two.ome.tif --series 3", code=2).err
    assert "count from 1" in cli("restore two.ome.tif --series 0", code=2).err


@pytest.mark.parametrize("claimed", [2.0, 0.5])
def test_the_noise_fit_measures_the_true_variance_whatever_the_model(cli, claimed):
    electrons = np.random.default_rng(0).poisson(np.linspace(200, 4000, 128), (96, 128))
    tifffile.imwrite("a.tif", (electrons / 2 + 100).astype("u2"))
    camera = f"--gain {claimed} --read-noise 1 --offset 100"
    cli(f"restore a.tif --kernel gaussian:1 {camera} --report r.html")
    level, measured, model = np.transpose(figures()[0]["noise"][0]["points"])
    np.testing.assert_allclose(model, (level - 100) / claimed, rtol=0.1)
    np.testing.assert_allclose(measured, (level - 100) / 2, rtol=0.25)


def test_the_paragraph_and_the_table_say_what_was_run(cli, png):
    cli("corrupt a.png -o y.png --kernel disk:2 --sigma-g 5 --sigma-p 40 --seed 0")
    cli("restore y.png --report r.html --method drs --denoiser tv --iterations 3 --sigma-g 6")
    paragraph = texts("prose")[0]
    for words in (
        "Douglas-Rachford",
        "3 iterations, denoising with total variation.",
        "fidelity was Gaussian",
        "record of the simulation as disk:2",
        "deviation 6 in 255ths of full scale (given)",
        "full scale 40 (taken from the record",
    ):
        assert words in paragraph
    page = html.unescape(Path("r.html").read_text("utf-8"))
    for row in ("--sigma-g<td>6<td>given", "--sigma-p<td>40<td>the file's record", "drs<td>given"):
        assert row in page
    kernel = pixels(figures()[0]["kernel"]["image"])
    assert (kernel[0, 0], kernel.max()) == (0, 255)
    assert [step for step, _ in figures()[0]["history"]["residual"]] == [1, 2, 3]


def table():
    page = html.unescape(Path("r.html").read_text("utf-8"))
    return {flag: rest for flag, *rest in re.findall("<tr><td>(.*)<td>(.*)<td>(.*)</tr>", page)}


def test_optics_say_where_they_came_from_and_sections_follow_them(cli):
    stack = np.random.default_rng(0).poisson(200, (6, 2, 24, 24)).astype("u2")
    about = {"axes": "ZCYX", "Channel": {"Name": ["DAPI", "GFP"], "EmissionWavelength": [460, 520]}}
    tifffile.imwrite("a.ome.tif", stack, metadata=about)
    command = (
        "restore a.ome.tif --kernel widefield --na 1.4 --voxel 0.24,0.08,0.08 --gain 2 "
        "--read-noise 1 --iterations 1 --resume --report r.html"
    )
    for _ in range(2):
        cli(command)
        sources = {flag: source for flag, (_, source) in table().items()}
        assert [
            sources[f"--{key}"] for key in ("na", "wavelength", "immersion", "gain", "sigma-p")
        ] == ["given", "the file", "assumed", "given", "from --gain"]
        for words in ("NA 1.4; ", "immersion index 1.515, assumed;", "0.08 µm in z, y and x"):
            assert words in texts("prose")[0]
    (drawn,) = figures()
    assert re.search(r"\(DAPI\) in green.*\(GFP\) in magenta", drawn["stretch"])
    assert drawn["views"][1]["aspect"] == pytest.approx(24 / 18)
    rows, depth = map(int, re.findall(r"\d+", drawn["kernel"]["caption"])[1:3])
    xz = pixels(drawn["kernel"]["image"])[rows + 1 :]
    assert len(xz) == 3 * depth and xz[0].max() > 80  # the cone shows at its far end
    os.remove("r.html")
    cli(command)
    assert table()["--immersion"] == ["1.515", "the file, or assumed"]


def test_a_picture_that_was_left_alone_is_not_called_restored(cli, png):
    Image.new("L", (32, 32), 7).save("flat.png")
    for _ in range(2):
        cli(f"restore a.png flat.png {QUICK} --resume")
        assert texts("name") == ["flat.png", "a.png"]
        assert texts("badge unchanged") == ["1 unchanged", "Unchanged"]
        assert ["residual" in each["views"][0] for each in figures()] == [False, True]
        assert "left 1 image unchanged" in texts("prose")[0]
        assert "does not store" not in Path("r.html").read_text("utf-8")


def test_the_paragraph_covers_every_channel_and_claims_no_more_than_is_known():
    facts = {"iterations": 6, "scale": 1, "kernel": "none", "noise": "pg", "sigma_g": 3e-8}
    facts |= {"sigma_p": 40, "parts": [{"noise": "pg", "sigma_g": 2, "sigma_p": 900}]}
    facts["sources"] = dict.fromkeys(("kernel", "sigma_g", "sigma_p"), "estimate")
    entry = Entry("a", None, None, facts, (rounding.DITHERED,))
    paragraph = methods.paragraph([entry], Options(), ())
    for words in ("deviation 0 to 2 in", "scale 40 to 900", "with dither", "left uncorrected"):
        assert words in paragraph


def test_no_file_of_the_users_is_replaced(cli, png, monkeypatch):
    Path("r.html").write_text("mine")
    assert "choose another name" in cli(f"restore a.png {QUICK}", code=2).err
    assert "ends in .html" in cli("restore a.png --report a.png", code=2).err
    assert (Path("r.html").read_text(), Path("a.restored.png").exists()) == ("mine", False)
    shutil.copy(png, "r.html")
    assert "already an input" in cli(f"restore r.html {QUICK}", code=2).err
    os.remove("r.html")
    for _ in range(2):
        cli(f"restore a.png {QUICK}")
    assert not Path("r.html.bak").exists()
    Path("r.html").write_bytes(Path("r.html").read_bytes().replace(b"Methods", b"My text"))
    cli(f"restore a.png {QUICK}", code=2)
    os.remove("r.html")
    monkeypatch.setattr(batch, "_announce", lambda *_: Path("r.html").write_text("new"))
    assert "kept as r.html.bak" in cli(f"restore a.png {QUICK}").err
    assert Path("r.html.bak").read_text() == "new"


def test_an_interrupted_run_has_a_page_and_resuming_completes_it(cli, folder, monkeypatch):
    def interrupted_at(name):
        def attempt(task, *rest, real=batch.restore_task):
            if Path(task.input).stem == name:
                raise KeyboardInterrupt
            return real(task, *rest)

        with monkeypatch.context() as patch:
            patch.setattr(batch, "restore_task", attempt)
            cli(f"restore in -o out {QUICK} --resume", code=130)

    interrupted_at("c")
    first, page = figures(), Path("r.html").read_text("utf-8")
    assert (len(first), "1 not reached" in page, "it was interrupted" in page) == (2, True, True)
    interrupted_at("a")
    assert Path("r.html").read_text("utf-8") == page
    interrupted_at("b")
    cli(f"restore in -o out {QUICK} --resume")
    assert (figures()[:2], len(figures())) == (first, 3)
    assert "not reached" not in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize("output", ["b.png", "b.tif", "b.fits", "b.npy", "b.zarr"])
def test_resuming_with_no_earlier_page_shows_the_stored_result(cli, small, output):
    np.save("a.npy", small)
    cli(f"restore a.npy -o {output} {QUICK}")
    (first,) = figures()[0]["views"]
    os.remove("r.html")
    assert "already restored" in cli(f"restore a.npy -o {output} {QUICK} --resume").err
    (view,) = figures()[0]["views"]
    np.testing.assert_allclose(pixels(view["after"]) * 1.0, pixels(first["after"]), atol=1)
    assert "does not store its residual" in Path("r.html").read_text("utf-8")


def test_workers_return_figures_and_no_pictures(cli, folder, monkeypatch):
    distributed = pytest.importorskip("distributed")
    cli(f"restore in -o one {QUICK}")
    alone, returned = figures(), []
    monkeypatch.setattr(batch, "_announce", lambda task, result: returned.append(result))
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        cli(f"restore in -o two {QUICK} --scheduler", cluster.scheduler_address)
    assert [(result.image, result.residual) for result in returned] == [(None, None)] * 3
    for ours, theirs in zip(alone, figures(), strict=True):
        after = [pixels(each["views"][0]["after"]) * 1.0 for each in (ours, theirs)]
        np.testing.assert_allclose(*after, atol=1)


def test_a_stack_shows_xy_and_xz_whole_or_in_slabs(cli, monkeypatch):
    pytest.importorskip("zarr")
    stack = np.random.default_rng(0).normal(1000, 30, (2, 5, 24, 32)).astype("u2")
    stack[:, 2, 11:14, 4:8] += 3000
    formats.write(Path("a.zarr"), Picture(stack, "CZYX"))
    command = f"restore a.zarr {QUICK} --sigma-g 0.1"
    for most, more in ((slabs.SLAB_VALUES, ""), (2 * 2 * 24 * 32, ""), (2 * 24 * 32, "--resume")):
        monkeypatch.setattr(slabs, "SLAB_VALUES", most)
        Path("r.html").unlink(missing_ok=True)
        cli(f"{command} {more}")
        xy, xz = figures()[0]["views"]
        assert (xy["label"], xz["label"]) == ("xy", "xz")
        for name in ("before", "after"):
            spots = [np.argwhere(pixels(view[name]).min(2) > 200) for view in (xy, xz)]
            assert [spot.mean(0).tolist() for spot in spots] == [[12, 5.5], [2, 5.5]]
    assert "plane by plane" in texts("prose")[0]


def test_an_axis_without_a_name_is_not_given_a_letter(cli):
    tifffile.imwrite("a.tif", np.random.default_rng(0).random((5, 24, 24), "f4"))
    cli(f"restore a.tif {QUICK}")
    assert [view["caption"].split()[0] for view in figures()[0]["views"]] == ["index", "y"]


def test_python_writes_the_same_page(png):
    noise = icrestore.Gaussian(5)
    result = icrestore.restore_file(png, kernel="none", noise=noise, report=Path("r.html"))
    assert (result.residual, result.figures, result.image.shape) == (None, None, (64, 72, 3))
    assert texts("command")[0].endswith("--kernel none --noise gaussian --sigma-g 5")
    icrestore.restore_file(png, kernel=np.ones((3, 3)), noise=noise, report="r.html")
    assert (texts("command"), len(figures())) == ([], 1)
    with pytest.raises(icrestore.IcrestoreError, match="no such file"):
        icrestore.restore_file("missing.png", report="r.html")
    assert "no such file" in texts("problem")[0]


def test_a_figure_that_fails_does_not_fail_the_picture(cli, png, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(previews, "draw", fail)
    assert "the report cannot show it: out of memory" in cli(f"restore a.png {QUICK}").err
    assert texts("output") == ["a.restored.png"]


def test_the_stretch_suits_photographs_dim_frames_and_stars(photo):
    assert Stretch.of(photo, photo, colour=True) == Stretch(0, 1)
    dim = (100 + 300 * photo[..., 1]).astype("u2")
    shown = Stretch.of(dim, dim, colour=False)(dim)
    np.testing.assert_allclose(np.quantile(shown, [0.01, 0.999]), [0, 1], atol=0.03)
    nucleus = np.repeat([100.0, 103, 110, 2000], [10, 50, 20, 20]) * np.ones((9, 1))
    assert Stretch.of(nucleus, nucleus, colour=False).softening is None
    sky = np.random.default_rng(0).normal(1000, 10, (256, 256))
    sky[::20, ::20], sky[0, 1] = 40000, np.nan
    stretch = Stretch.of(sky, sky, colour=False)
    ground, faint, bright = stretch(np.array([1000, 1200, 20000]))
    assert 0.1 < ground < faint - 0.15 < bright - 0.3 < 0.7


def test_the_input_shows_beside_a_result_that_has_gathered_its_light():
    before, after = np.linspace(0, 300, 64 * 64).reshape(64, 64), np.zeros((64, 64))
    after[30] = 7000
    ground, haze, bar = Stretch.of(before, after, colour=False)(np.array([0, 300, 7000]))
    assert (ground, haze, bar) == pytest.approx((0, 0.6, 1), abs=0.05)


@pytest.mark.parametrize("allowed", [previews.LEAST_BUDGET, 600_000])
def test_a_large_picture_fits_its_budget_and_has_a_detail_at_full_size(photo, allowed):
    after = np.full((1100, 1500, 3), 0.5, "f4")
    after[800:1056, 100:356] = photo
    noise = np.random.default_rng(0).normal(size=after.shape).astype("f4")
    sections = Sections.through_detail("YXS", after)
    for name, array in {"before": after + noise / 20, "after": after, "residual": noise}.items():
        sections.add(name, array)
    drawn = previews.draw(sections, 3, True, None, np.ones((1, 301, 301)), allowed)
    whole, detail = drawn["views"]
    assert allowed / 3 < previews.size(drawn) <= allowed
    assert pixels(whole["residual"]).std() == pytest.approx(255 / 8, rel=0.3)
    width, height, left, top = map(int, re.findall(r"\d+", detail["caption"]))
    assert pixels(detail["after"]).shape == (height, width, 3)
    assert left < 356 and top + height > 800

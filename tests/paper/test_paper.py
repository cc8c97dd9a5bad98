import csv
import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors.torch import load_file, save_file
from scipy import ndimage

from icrestore.networks import registry
from icrestore.paper import experiments, measurements, reproduce, runs, whole
from icrestore.paper.data import SET3C, printed
from icrestore.paper.experiments import Cell, Table

TABLES = {table.name: table for table in experiments.tables()}
RUN = runs.Run(
    experiments.BUTTERFLY, "shake1", experiments.USUAL, settings=(("method", "fast"),), crop=32
)


def rows():
    return list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))


def test_every_printed_figure_has_a_cell():
    cells = {
        (t.name.partition(":")[0], c.row, c.column.removesuffix(", as printed")): c.printed
        for t in TABLES.values()
        for c in t.cells
    }
    assert printed().items() <= cells.items()
    assert cells["lg-kernels", "k1 7.65/7.65", "fast"] == 27.91
    assert len(TABLES["lg-deblur"].cells[0].runs) == 100
    assert all(any(cell.subset for cell in table.cells) for table in TABLES.values())


@pytest.mark.usefixtures("data")
def test_the_protocol_gives_the_papers_corrupted_score():
    x, y = TABLES["butterfly"].cells[0].runs[0].measure()
    assert -10 * np.log10(((x - y) ** 2).mean()) == pytest.approx(13.52, abs=0.03)


@pytest.mark.usefixtures("data")
def test_an_interrupted_run_resumes_and_partial_cells_stand_alone(monkeypatch):
    pair = (RUN, dataclasses.replace(RUN, kernel="shake2"))
    table, done = Table("t", "A table", [Cell("row", "fast", pair, pair, 27.0)]), []

    def perform(run):
        done.append(run)
        if len(done) == 2:
            raise KeyboardInterrupt
        return runs.perform(run)

    monkeypatch.setattr(reproduce, "perform", perform)
    with pytest.raises(KeyboardInterrupt):
        reproduce.reproduce([table], Path("out"), False, "gs", 1, None)
    assert (rows()[0]["status"], rows()[0]["printed"]) == ("partial", "")
    assert "27.00" not in Path("out/report.md").read_text()
    report = reproduce.reproduce([table], Path("out"), False, "gs", 1, None)
    assert done == [pair[0], pair[1], pair[1]]
    assert (rows()[0]["status"], rows()[0]["printed"]) == ("complete", "27.0")
    assert "(27.00)" in report.read_text()


@pytest.mark.usefixtures("data")
def test_changed_settings_or_weights_are_never_reused():
    store, weights = (
        runs.Store(Path("cells")),
        shutil.copy(registry.bundled_path("gs"), "mine.safetensors"),
    )
    run = dataclasses.replace(RUN, settings=(("denoiser", weights), ("method", "pgd")))
    store.path(run).parent.mkdir()
    store.path(run).write_text(json.dumps({"version": 1, "psnr": 20.0, "history": []}))
    assert store.load(run)["psnr"] == 20
    assert store.load(dataclasses.replace(run, settings=(*run.settings, ("strength", 2)))) is None
    save_file({key: 2 * value for key, value in load_file(weights).items()}, weights)
    assert store.load(run) is None


@pytest.mark.usefixtures("data")
def test_figures_are_drawn():
    shown = (dataclasses.replace(RUN, shown=True),)
    tables = [
        Table(kind, kind, [Cell("row", "pgd", shown, shown, None)], kind)
        for kind in ("pictures", "curves", "time", "grid")
    ]
    report = reproduce.reproduce(tables, Path("out"), True, "gs", 1, None).read_text()
    assert all(
        f"({kind}.png)" in report and Path(f"out/{kind}.png").exists()
        for kind in ("pictures", "curves")
    )


def test_alignment_finds_a_fractional_shift(photo):
    sharp = ndimage.gaussian_filter(photo[..., 0], 1) * 255
    assert measurements.aligned_psnr(ndimage.shift(sharp, (3.25, -1.5), mode="nearest"), sharp) > 55


def test_the_whole_picture_tables_have_no_crop_and_every_method():
    tables = {table.name: table for table in whole.tables()}
    for table in tables.values():
        assert table.cells
        assert all(run.crop is None for cell in table.cells for run in cell.runs)
    cells = tables["lg-kernels"].cells
    assert len(cells) == 2 * 4 * 7  # kernels, noise levels, methods
    assert all(len(cell.runs) == 10 and cell.printed for cell in cells)


@pytest.mark.usefixtures("data")
def test_a_lead_is_reported_picture_by_picture(monkeypatch):
    leads = dict(zip(SET3C, (0.5, -0.1, 0.2), strict=True))

    def perform(run):
        return {"psnr": 20 + len(run.picture) + leads[run.picture] * run.get("strength")}, None

    def cell(column, strength):
        each = (
            dataclasses.replace(RUN, picture=p, settings=(("strength", strength),)) for p in leads
        )
        return Cell("row", column, tuple(each), (), None)

    monkeypatch.setattr(reproduce, "perform", perform)
    table = Table("t", "A table", [cell("a", 2), cell("b", 1)], contrasts=(("a", "b"),))
    report = reproduce.reproduce([table], Path("out"), True, "gs", 1, None).read_text("utf-8")
    assert "| a | b | +0.20 ± 0.30 | -0.10 to +0.50 | 2 of 3 |" in report

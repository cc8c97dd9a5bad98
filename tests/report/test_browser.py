"""The page in Chromium, from a file and with no network."""

import dataclasses
import io
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from icrestore.cli.app import run
from icrestore.report import page as pages
from icrestore.report import previews, storage
from icrestore.report.entry import Entry

api = pytest.importorskip("playwright.sync_api", reason="needs playwright, from the dev extra")
NAMES = ("chromium", "chromium-browser", "google-chrome")
BROWSER = os.environ.get("ICRESTORE_BROWSER") or next(filter(None, map(shutil.which, NAMES)), None)
pytestmark = pytest.mark.skipif(not BROWSER, reason="needs Chromium, or ICRESTORE_BROWSER")
OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 360, "height": 740}
MARKUP = "\"'><img src=x onerror=alert(1)></script><!--{{7*7}}&amp;"


@pytest.fixture(scope="module")
def browser():
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER, args=OFFLINE)


@pytest.fixture(scope="module")
def report(tmp_path_factory, small):
    folder = tmp_path_factory.mktemp("run")
    noisy = small + np.random.default_rng(0).normal(0, 0.1, small.shape)
    counts = (noisy.clip(0, 1) * 255).astype("u1")
    Image.fromarray(counts).save(folder / "photo.png")
    stack = counts.transpose(2, 0, 1)
    tifffile.imwrite(folder / "stack.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    (folder / "broken.png").write_text("")
    flags = "--kernel disk:1 --noise gaussian --sigma-g 25 --report"
    assert run(["restore", str(folder), *flags.split(), str(folder / "r.html")]) == 1
    return folder / "r.html"


@pytest.fixture
def visit(browser):
    """Any error, dialog or request fails the test."""
    troubles, opened = [], []

    def open_page(path, viewport=DESKTOP, **options):
        opened.append(page := browser.new_page(viewport=viewport, offline=True, **options))
        address = Path(path).resolve().as_uri()
        for event in ("pageerror", "console", "dialog"):
            page.on(event, troubles.append)
        page.on("request", lambda r: r.url.startswith((address, "data:")) or troubles.append(r))
        page.goto(address)
        return page

    yield open_page
    for page in opened:
        page.close()
    assert troubles == []


def entry(page, name):
    found = page.locator(".entry", has=page.locator("summary", has_text=name))
    if found.get_attribute("open") is None:
        found.locator("summary").click()
    found.locator(".compare").scroll_into_view_if_needed()
    return found


def placed(found, name):
    """An image's left, top and width, as shares of its stage."""
    image = found.locator(f"img.{name}")
    inner, outer = image.bounding_box(), image.locator("..").bounding_box()
    left, top = (inner["x"] - outer["x"]) / outer["width"], inner["y"] - outer["y"]
    return pytest.approx([left, top / outer["height"], inner["width"] / outer["width"]], abs=0.02)


def synthetic(report, name):
    figures = next(iter(storage.earlier_figures(report).values()))
    facts = {"output": name, "method": "fast", "iterations": 6, "seconds": 1.0, "scale": 1}
    facts |= {"kernel": name, "boundary": "open", "noise": "pg", "sigma_g": 1.5, "sigma_p": 40.0}
    facts["sources"] = dict.fromkeys(("kernel", "noise", "sigma_g", "sigma_p"), "flag")
    return Entry(name, f"icrestore restore {name} -o {name}", None, facts, (name,), figures)


def test_by_mouse(visit, report):
    page = visit(report)
    found = entry(page, "photo.png")
    stage, slider = found.locator(".compare"), found.get_by_role("slider")

    def drag(start, end):
        box = stage.bounding_box()
        for share, press in ((start, page.mouse.down), (end, page.mouse.up)):
            page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2, steps=2)
            press()

    def roughness():
        shot = np.asarray(Image.open(io.BytesIO(stage.screenshot())).convert("L"), float)
        return np.abs(np.diff(shot)).mean()

    drag(0.5, 0.95)
    assert slider.input_value() == "95"
    noisy = roughness()
    drag(0.95, 0.05)
    assert roughness() < 0.8 * noisy
    found.get_by_label("Zoom in").click()
    drag(0.6, 0.8)
    for name in ("before", "after", "residual"):
        assert placed(found, name) == [-0.3, -0.5, 2]
    drag(0.05, 0.4)
    assert slider.input_value() == "40"
    found.get_by_role("button", name="Fit").click()
    assert placed(found, "after") == [0, 0, 1]
    stage.dblclick()
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    api.expect(found.locator("output")).to_have_text(re.compile("^4"))
    for kind in ("kernel img", "noise circle", "curve-residual polyline"):
        api.expect(found.locator(f".{kind}").first).to_be_visible()


def test_by_keyboard(visit, report):
    page = visit(report, permissions=["clipboard-read", "clipboard-write"])

    def tab_to(target):
        for _ in range(20):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        pytest.fail(f"Tab does not reach {target}")

    tab_to(page.get_by_role("searchbox"))
    page.keyboard.type("STACK")
    found = page.locator(".entry:visible")
    tab_to(found.locator("summary"))
    page.keyboard.press("Enter")
    tab_to(found.get_by_role("button", name="xz"))
    page.keyboard.press("Space")
    api.expect(found.locator("img.after")).to_have_js_property("naturalHeight", 3)
    tab_to(found.locator(".compare"))
    for key in ("+", "ArrowRight", "ArrowUp"):
        page.keyboard.press(key)
    assert placed(found, "before") == [-0.6, -0.4, 2]
    page.keyboard.press("0")
    assert placed(found, "before") == [0, 0, 1]
    tab_to(found.get_by_role("slider"))
    page.keyboard.press("Home")
    api.expect(found.locator(".divider")).to_have_css("left", "0px")
    tab_to(found.get_by_label("Copy the command"))
    page.keyboard.press("Enter")
    api.expect(found.locator(".copy")).to_have_text("Copied")
    assert page.evaluate("navigator.clipboard.readText()") == found.locator("pre").text_content()


def test_on_a_phone(visit, report):
    page = visit(report, PHONE, is_mobile=True, has_touch=True)
    api.expect(page.locator(".failed .problem")).to_be_in_viewport()
    entry(page, "stack.tif")
    found = entry(page, "photo.png")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    box, touch = found.locator(".compare").bounding_box(), page.context.new_cdp_session(page)
    assert box["width"] > 0.8 * PHONE["width"]
    for kind, share in (("touchStart", 0.5), ("touchMove", 0.35), ("touchMove", 0.2)):
        point = {"x": box["x"] + share * box["width"], "y": box["y"] + box["height"] / 2}
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
    api.expect(found.get_by_role("slider")).to_have_value("20")


def test_names_stay_text(visit, report):
    made = synthetic(report, MARKUP)
    made.report["warnings"] = [MARKUP]
    made.figures["stretch"] = made.figures["views"][0]["label"] = MARKUP
    shown = pages.Run(MARKUP, [made], passed={MARKUP: [MARKUP]}, unreached=[MARKUP], stopped=MARKUP)
    storage.write(Path("r.html"), pages.render(shown))
    page = visit("r.html")
    for part in ("h1", ".name", ".problem", ".notes", "table", "figcaption", "#passed", ".prose"):
        assert MARKUP.rpartition("/")[2] in page.locator(part).first.text_content()
    assert MARKUP in page.title()
    assert page.locator("[onerror]").count() == 0
    assert [*storage.earlier_figures(Path("r.html")).values()] == [made.figures]


def test_a_thousand_files_stay_small_and_usable(visit, report):
    """Each takes its whole budget, and has a long name and a warning."""
    made = synthetic(report, "a folder/" * 10 + "picture.ome.tif")
    made.report["warnings"] = ["a doubt, and what to try; " * 8]
    figures = made.figures | {
        "views": [made.figures["views"][0] | {"residual": None}],
        "filling": "",
    }
    figures["filling"] = "x" * (previews.budget(1000) - previews.size(figures))
    assert previews.size(figures) == previews.budget(1000)
    entries = [
        dataclasses.replace(made, name=f"{made.name} {i}.", figures=figures) for i in range(1000)
    ]
    storage.write(Path("r.html"), pages.render(pages.Run("many", entries)))
    assert Path("r.html").stat().st_size < 50e6
    page = visit("r.html")
    page.locator("#filter").fill(" 999.")
    api.expect(page.locator("#matches")).to_have_text("1 of 1000")
    page.locator("summary").last.click()
    api.expect(page.locator("img.after").last).to_be_visible()
    assert page.locator(".viewer").count() == 2  # only those that were opened

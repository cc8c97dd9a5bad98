import collections
import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import icrestore
from icrestore.paper import cases, content, damage, measurements, safety, scoring
from icrestore.paper.content.canvas import field
from icrestore.paper.safety import Row

RAMP = np.linspace(100, 1100, 200 * 200, dtype=np.float32).reshape(200, 200)
SPAN = 980  # of the ramp, between its 1st and 99th percentiles


@pytest.fixture
def restorer(monkeypatch):
    """Puts a function of the input in the place of `restore`, and gives the settings it got."""

    def install(function, warnings=(), kernel_name="none"):
        calls = []

        def restore(y, **given):
            calls.append(given)
            found = {"kernel_name": kernel_name, "kernel": np.ones((3, 5)), "noise": "some"}
            return SimpleNamespace(image=function(y), warnings=list(warnings), **found)

        monkeypatch.setattr(icrestore, "restore", restore)
        return calls

    return install


def test_the_measurements_are_registered():
    for name in ("clean", "noisy", "blurred", "impulses", "enlarging"):
        assert measurements.MEASUREMENTS[name] is getattr(safety, name)
    assert len(set(content.NAMES)) >= 208
    assert len(content.KINDS) >= 13


@pytest.mark.parametrize("kind", content.KINDS)
def test_every_picture_is_usable_seeded_and_its_own(kind):
    if reason := content.missing().get(kind):
        pytest.skip(reason)
    pictures = [content.picture(name) for name in content.NAMES if name.startswith(f"{kind}/")]
    for x in pictures:
        assert x.dtype in (np.uint8, np.uint16, np.float32)
        assert all(176 <= side <= 256 for side in x.shape[:2])
        assert x.shape[2:] in ((), (3,))
        assert 0 <= x.min() < x.max() < math.inf
    assert len({x.tobytes() for x in pictures}) == content.PER_KIND
    np.testing.assert_array_equal(content.picture(f"{kind}/03"), pictures[3])


@pytest.mark.parametrize("name", ["sky/00", "sky/04", "lamps/00", "lamps/05"])
def test_lamps_and_stars_stand_far_above_the_bulk(name):
    x = content.picture(name)
    assert x.max() > 25 * scoring.bulk_range(x)[1]


@pytest.mark.parametrize(("what", "choices"), [("noisy", damage.NOISES), ("blurred", damage.BLURS)])
def test_every_kind_meets_every_degradation(monkeypatch, what, choices):
    monkeypatch.setattr(content, "picture", lambda name: RAMP[:24, :24])
    met = collections.defaultdict(set)
    for name, make in cases.catalogue(what).items():
        case = make()
        assert case.clean.shape == case.degraded.shape
        met[name.partition("/")[0]].add(case.degradation)
    assert met == dict.fromkeys(content.KINDS, choices.keys())


@pytest.mark.parametrize(
    ("name", "deviation"),
    [
        ("weak Gaussian", 0.02 * SPAN),
        ("strong Gaussian", 0.12 * SPAN),
        ("Laplace-Gaussian", math.sqrt(2 * 0.03**2 + 0.02**2) * SPAN),
        ("Poisson-Gaussian", math.sqrt(10.9 * 600 + 9.8**2)),
        ("few photons", math.sqrt(3 * 600 / 1090)),
        ("correlated", 0.05 * SPAN),
        ("speckle", math.sqrt((600**2 + 1000**2 / 12) / 16 + 9.8**2)),
    ],
)
def test_a_noise_has_its_strength_whatever_the_brightest_value(name, deviation):
    x = RAMP.copy()
    x[-1, -1] = 1e6
    truth, y = damage.NOISES[name](np.random.default_rng(0), x)
    noise = (y - truth)[:-1]
    assert noise.std() == pytest.approx(deviation, rel=0.03)
    assert abs(noise.mean()) < 0.05 * deviation


def test_impulses_replace_their_share():
    x = np.full((200, 200), 128, np.uint8)
    _, y = damage.impulses(np.random.default_rng(0), x, 0.2, random=False, sigma=5 / 255)
    assert [np.mean(y == end) for end in (0, 255)] == pytest.approx([0.1, 0.1], abs=0.01)
    assert y[(y > 0) & (y < 255)].std() == pytest.approx(5, rel=0.03)


@pytest.mark.parametrize("name", damage.BLURS)
def test_a_blur_neither_wraps_nor_moves_the_picture(name):
    truth, y = damage.BLURS[name](np.random.default_rng(1), RAMP)
    assert np.abs((y - truth).mean(1)).max() < 3  # a row of the ramp rises by 5


def test_the_peak_is_255_for_8_bits_and_else_the_range():
    x = np.array([[10, 110]], np.uint8)
    assert scoring.psnr(x - 1, x) == pytest.approx(20 * math.log10(255))
    for dtype in (np.uint16, np.float32):
        assert scoring.psnr(x - 1, x.astype(dtype)) == pytest.approx(40)
    assert scoring.psnr(x, x) == math.inf


def test_a_lamp_hides_no_harm_from_the_bulk_score():
    x = RAMP.copy()
    x[-1, -1] = 1e6
    assert scoring.psnr(x + SPAN / 10, x) > 80
    assert scoring.bulk_psnr(x + SPAN / 10, x) == pytest.approx(20, abs=0.01)


@settings(max_examples=15)
@given(st.tuples(*[st.integers(-20, 20).map(lambda quarters: quarters / 4)] * 2))
def test_a_shift_is_found_and_undone(shift):
    x = field(np.random.default_rng(0), (64, 72), 2)
    moved = ndimage.shift(x, shift, mode="grid-wrap")
    assert scoring.find_shift(moved, x) == shift
    assert scoring.psnr(moved, x, shift) > 40


@pytest.mark.parametrize("what", ["clean", "noisy", "blurred"])
def test_doing_nothing_gains_nothing(restorer, what):
    calls = restorer(lambda y: y)
    found = list(safety.rows(what, ["text", "sky"], every=12, start=1))
    assert [(row.name, row.kind) for row in found] == [("text/01", "text"), ("sky/01", "sky")]
    assert {(row.gain, row.bulk_gain, row.kernel, row.error) for row in found} == {
        (0, 0, None, None)
    }
    assert calls == [{}, {}]


def test_a_row_scores_the_pair_of_its_name(restorer):
    x, y = safety.pair("noisy", "plan/04")
    restorer(lambda _: (x.astype(float) + y) / 2, ["Doubt."], "auto")
    (row,) = safety.rows("noisy", ["plan"], every=12, start=4)
    assert row.gain == pytest.approx(20 * math.log10(2))
    assert (row.kernel, row.noise, row.warnings) == ((3, 5), "some", ("Doubt.",))


def test_only_a_blurred_case_is_forgiven_a_shift(restorer):
    def shifted_truth(what):
        x, _ = safety.pair(what, "text/01")
        restorer(lambda _: np.roll(x, (2, -3), (0, 1)))
        return next(safety.rows(what, ["text"], start=1))

    row = shifted_truth("blurred")
    assert (row.after, row.shift) == (math.inf, (2, -3))
    assert shifted_truth("clean").after < 20


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda y: 1 / 0, "ZeroDivisionError"),
        (lambda y: y * np.nan, "not finite"),
        (lambda y: y[1:], "the result is ("),
    ],
)
def test_a_failure_is_a_row_and_the_run_goes_on(restorer, function, reason):
    restorer(function)
    assert [reason in row.error for row in safety.rows("clean", ["gradient"], 6)] == [True, True]


def test_absent_data_is_skipped_aloud(monkeypatch, restorer):
    monkeypatch.delenv("ICRESTORE_DATA", raising=False)
    monkeypatch.setattr(content, "picture", lambda name: RAMP[:8, :8])
    restorer(lambda y: y)
    lines = list(safety.clean())
    assert lines[0].startswith("photograph is skipped, as this needs CBSD68")
    assert sum("is skipped" in line for line in lines) == 5
    assert lines[-1].startswith("all: 168 runs, 0 failed; 0 under 35 dB, 0 given a blur, 0 warned")


def test_an_unknown_kind_is_refused():
    with pytest.raises(icrestore.IcrestoreError, match="line-art"):
        next(safety.rows("clean", ["lineart"]))


def test_the_summaries_count_what_they_say(monkeypatch):
    def row(name, after, **more):
        return Row(name, "text", "shake", 34, after, 20, after - 15, **more)

    found = [
        row("harmed", 33, kernel=(9, 9)),
        row("tolerated", 33.9),
        row("excused", 24, warnings=("Doubt.",)),
        row("good", 40),
        row("good but warned", 44.1, warnings=("Doubt.",)),
        Row("broken", "sky", "disk", 30, error="ValueError: no"),
    ]
    monkeypatch.setattr(safety, "rows", lambda what: iter(found))
    monkeypatch.setattr(content, "missing", dict)
    gains = (
        "mean gain 1.00 dB; 1 more than 0.2 dB worse without a warning; worst without one "
        "-1.00 dB (harmed), on the bulk alone -2.00 dB (harmed); 1 of 2 good runs warned (50.0%)"
    )
    assert list(safety.blurred()) == [
        "broken (disk) failed: ValueError: no",
        f"shake: 5 runs, 0 failed; {gains}",
        "disk: 1 runs, 1 failed",
        f"all: 6 runs, 1 failed; {gains}",
    ]
    assert list(safety.clean())[-1] == (
        "all: 6 runs, 1 failed; 3 under 35 dB, 1 given a blur, 2 warned; "
        "worst 24.00 dB (excused); on the bulk alone 9.00 dB (excused)"
    )
    assert "35.00 dB against the median's 34.00, a gain of 1.00" in list(safety.impulses())[-1]
    assert list(safety.enlarging())[-1].endswith("shift 0.00 pixels, at most 0.00")


@pytest.mark.usefixtures("data")
def test_impulses_are_scored_against_the_best_median(restorer):
    calls = restorer(lambda y: ndimage.median_filter(y, 3))
    light, heavy, _ = safety.rows("impulses", ["grey"], every=20, start=1)
    assert heavy.name == "grey/salt-and-pepper/40/0001"
    assert light.gain == 0  # one pass of size 3 is the best at 5%
    assert heavy.gain < -3
    assert calls[0] == {"noise": "impulse", "kernel": "none"}


@pytest.mark.usefixtures("data")
def test_enlarging_is_scored_where_it_lies(restorer):
    def bicubic(y):
        return np.array(Image.fromarray(y).resize((192, 192), Image.Resampling.BICUBIC))

    calls = restorer(bicubic)
    (row,) = safety.rows("enlarging", ["box"], every=30, start=1)
    assert (row.gain, calls) == (0, [{"scale": 2}])
    assert row.shift == pytest.approx((0, 0), abs=0.05)
    restorer(lambda y: ndimage.shift(bicubic(y) * 1.0, (0.5, 0.5, 0), mode="nearest"))
    (row,) = safety.rows("enlarging", ["box"], every=30, start=1)
    assert row.shift == pytest.approx((0.5, 0.5), abs=0.07)
    assert row.gain < -0.2

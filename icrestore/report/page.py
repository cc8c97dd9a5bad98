"""Fills in the template."""

import base64
import collections
import dataclasses
import datetime
import hashlib
from collections.abc import Sequence
from importlib import resources
from typing import Any

import jinja2

from icrestore import __version__
from icrestore.options import Options
from icrestore.report import methods, previews, settings
from icrestore.report.entry import Entry, Figures

STATES = ("failed", "doubtful", "unchanged", "restored")  # in the page's order
LISTED = 2000  # names for each reason: a folder of other things must not swell the page


@dataclasses.dataclass(frozen=True)
class Run:
    """All that a page shows."""

    title: str
    entries: Sequence[Entry]
    options: Options = dataclasses.field(default_factory=Options)
    given: dict[str, Any] = dataclasses.field(default_factory=dict)  # the request's settings
    passed: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # names, by reason
    unreached: Sequence[str] = ()
    stopped: str | None = None  # why it ended early
    spare: Sequence[Figures] = ()  # of pictures that were not reached, kept for the next --resume


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def _digest(text: str) -> str:
    """How a content security policy names the only script or style that may run."""
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _chosen(options: Options) -> dict[str, Any]:
    usual = vars(Options())
    changed = {key: value for key, value in vars(options).items() if value != usual[key]}
    weights = changed.pop("weights", {})
    return changed | weights


def render(run: Run) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    style, script, chosen = _asset("page.css"), _asset("page.js"), _chosen(run.options)
    return environment.from_string(_asset("page.html")).render(
        run=run,
        entries=sorted(run.entries, key=lambda entry: STATES.index(entry.state)),
        counts=collections.Counter(entry.state for entry in run.entries),
        settings=lambda entry: settings.rows(entry, run.given, chosen),
        paragraph=methods.paragraph(run.entries, run.options, run.given.get("denoiser", ())),
        citation=methods.CITATION,
        bibtex=methods.BIBTEX,
        residual_range=previews.RESIDUAL_RANGE,
        listed=LISTED,
        version=__version__,
        date=datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
        style=style,
        script=script,
        digest=_digest,
    )

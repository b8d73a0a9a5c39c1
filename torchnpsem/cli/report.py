"""One page of HTML, with nothing beside it, that shows a fit and how far to trust it."""

import base64
import html
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchnpsem.api.explaining import Diagnostics, Summary, seasons_picture
from torchnpsem.api.given import Given
from torchnpsem.api.npsem import NPSEM
from torchnpsem.api.posterior import Posterior
from torchnpsem.cli.options import Dataset, FitOptions
from torchnpsem.environment import VERSION
from torchnpsem.errors import FitWarning, listed
from torchnpsem.runtime import repeats

# The filter takes one step at a time, and so many show any flaw that matters.
MOST_CHECKED_VALUES, FEWEST_CHECKED_STEPS = 4000, 200
# Hundreds of columns would raise more than anyone reads.
MOST_DOUBTS, MOST_NOTICES = 10, 20
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222 }
body { max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
td, th { padding: 0.2rem 1rem; text-align: right; border-bottom: 1px solid #ddd }
table { border-collapse: collapse }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.2rem 1.5rem }
dt { font-weight: 600 }
dd { margin: 0; white-space: pre-line; overflow-wrap: anywhere }
li { color: #8a3b00 }
"""


@dataclass(frozen=True)
class Report:
    title: str
    model: NPSEM
    summary: Summary  # with the doubts of the checks too
    checks: Diagnostics
    checked: str  # the part of the series that the checks saw, if they did not see it all
    facts: dict[str, str]

    @staticmethod
    def of(
        title: str,
        facts: dict[str, str],
        model: NPSEM,
        given: Given,
        R: np.ndarray | None = None,
    ) -> "Report":
        checks, checked = _diagnosed(model, given, R)
        summary, more = model.summary(), checks.doubts
        if len(more) > MOST_DOUBTS:
            more = [*more[:MOST_DOUBTS], f"model.diagnose(y) lists {len(more) - MOST_DOUBTS} more."]
        summary = replace(summary, doubts=summary.doubts + more)
        facts = {"Version": f"torchnpsem {VERSION}"} | facts
        return Report(title, model, summary, checks, checked, facts)

    def page(self, posteriors: Sequence[Posterior], series: bytes) -> bytes:
        """`series` is the picture of the posteriors."""
        from torchnpsem.monitoring.bands import chosen_figure, components_figure
        from torchnpsem.monitoring.figures import MOST_COMPONENTS, png_bytes

        summary, model, checks = self.summary, self.model, self.checks
        doubts = "".join(f"<li>{html.escape(doubt)}</li>" for doubt in summary.doubts)
        noise = summary.table.to_html(
            float_format="{:.4g}".format, na_rep="-", border=0, max_rows=20
        )
        checks = replace(checks, names=model.units.labels(checks.names))
        if worst := worst_columns(summary):
            checks = Diagnostics(checks.errors[:, worst], [checks.names[j] for j in worst])
        seasons, lagged = seasons_picture(model), bool(model.transition.lead)
        longest = max(posteriors, key=lambda part: len(part.mean))
        logged = model.units.log + model.units.log1p
        scale = f" Here {listed([*logged])} stands as its logarithm." * bool(logged)
        heading = f"{summary.heading}, with their 95% intervals.{scale}"
        sections = {
            "Doubts": (
                f"<ul>{doubts}</ul>" if doubts else "<p>None: no check speaks against this fit.</p>"
            )
            + f"<p>{html.escape(self.checked)}</p>" * bool(self.checked),
            "The series": _picture(
                series, "The band holds the true state. A noisy observation may lie outside it."
            ),
            "Noise": f"<p>{html.escape(heading)}</p>{noise}",
            "The learned map": _picture(
                png_bytes(model.plot_dynamics()),
                "The catalog is the smoothed state, over the first steps and about the highest and "
                "lowest values. The scatter about the map is Q."
                + " With memory, a straight diagonal means that the dynamics are linear." * lagged
                + scale,
            ),
            "Seasons": "<p>None were found.</p>"
            if seasons is None
            else _picture(png_bytes(seasons), f"Periods: {', '.join(summary.seasons)}.{scale}"),
            "Components": _picture(
                png_bytes(components_figure(longest, columns=worst)),
                "The state is in the file's units. The components add up to it on the scale that "
                f"is modelled.{scale} Bands hold 95%.",
            ),
            "Diagnostics": _picture(
                png_bytes(checks.plot()),
                "Each value is predicted from the earlier ones. A right model leaves uncorrelated "
                f"errors of size one. {self.checked}"
                + " These are the most doubtful columns."
                * bool(worst),
            ),
        }
        if worst and len(longest.names) > MOST_COMPONENTS:
            sections["The series"] += _picture(
                png_bytes(chosen_figure(longest, worst)), "The most doubtful columns."
            )
        facts = "".join(
            f"<dt>{name}</dt><dd>{html.escape(fact)}</dd>" for name, fact in self.facts.items()
        )
        lead = "".join(f"<p>{html.escape(line)}.</p>" for line in summary.lines)
        body = "".join(f"<h2>{heading}</h2>{part}" for heading, part in sections.items())
        name = html.escape(self.title)
        return (
            f"<!doctype html><html lang='en'><meta charset='utf-8'><title>{name}</title>"
            f"<style>{STYLE}</style><h1>{name}</h1><dl>{facts}</dl>{lead}{body}</html>"
        ).encode(errors="replace")


def facts_of(options: FitOptions, data: Dataset, filled: np.ndarray) -> dict[str, str]:
    """`filled` (T, p) marks the values that the results give in the place of gaps."""
    table, frame = data.table, data.table.frame[data.names]
    zone, second = getattr(frame.index, "tz", None), options.covariates_file
    left = int((frame.isna().to_numpy() & ~filled).sum())
    counts = [f"{name} {count:,}" for name, count in zip(data.names, filled.sum(0), strict=True)]
    columns = [
        name + "".join(f" ({unit})" for unit in data.unit_of(name).values() if unit not in name)
        for name in data.names
    ]
    facts = {
        "Command": options.command,
        "Columns": listed(columns),
        "Covariates": (listed([*data.columns.covariates]) or "none")
        + (f", from {second.name}" if second else ""),
        "Times": f"{frame.index.min()} to {frame.index.max()}"
        + (f" in {zone}" if zone else "")
        + f": {len(frame):,} steps of {table.step or 'one row'}"
        + f", in {len(table.sequences)} sequences" * (len(table.sequences) > 1),
        "Filled": f"{filled.sum():,} of {filled.size:,} values ({filled.mean():.1%})"
        + f": {listed(counts)}" * (len(counts) > 1)
        + f"; {left:,} stay empty" * bool(left),
        "Reading": "\n".join(table.notices[:MOST_NOTICES]),
    }
    return {name: fact for name, fact in facts.items() if fact}


def _diagnosed(model: NPSEM, given: Given, R: np.ndarray | None) -> tuple[Diagnostics, str]:
    """Check the start of the sequence that has the most values."""
    y, steps = given.y, len(given.y.values)
    parts = (~y.values.isnan()).split(y.lengths)
    place = int(np.argmax([int(part.sum()) for part in parts]))
    first = int(parts[place].any(1).byte().argmax())
    count = repeats(max(MOST_CHECKED_VALUES // y.width, FEWEST_CHECKED_STEPS))
    seen = given.tables[0].sequences[place].index[first : first + count]
    rows = sum(y.lengths[:place]) + first + torch.arange(len(seen))
    head = Given(
        y.at(rows, seen), given.covariates and given.covariates.at(rows, seen), given.units
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The fit has said it already.
        checks = model.diagnose(head, R=None if R is None else R[rows.numpy()])
    part = (
        f"The checks of the errors used only part of the series: {len(seen):,} of its {steps:,} "
        f"steps, from {seen[0]} to {seen[-1]}."
    )
    return checks, part * (first + len(seen) < steps)


def worst_columns(summary: Summary) -> list[int]:
    """Return the places of the most doubtful, where the fit has ranked them."""
    from torchnpsem.monitoring.figures import MOST_COMPONENTS

    ranked = [] if summary.columns is None else summary.columns.index[:MOST_COMPONENTS]
    return [list(summary.noise.index).index(name) for name in ranked]


def _picture(png: bytes, caption: str) -> str:
    source, text = base64.b64encode(png).decode(), html.escape(caption)
    return f"<p>{text}</p><img alt='{text}' src='data:image/png;base64,{source}'>"


def posterior_png(posteriors: list[Posterior], truth: Any = None) -> bytes:
    # A command that draws nothing is spared matplotlib's third of a second.
    from torchnpsem.monitoring.bands import posterior_figure
    from torchnpsem.monitoring.figures import png_bytes

    return png_bytes(posterior_figure(posteriors, truth=truth))

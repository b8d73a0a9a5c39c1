"""One page, with nothing beside it, that shows a fit and how far to trust it."""

import base64
import html
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchnpsem.errors import FitWarning
from torchnpsem.model import NPSEM
from torchnpsem.model.explaining import seasons_picture
from torchnpsem.plots.components import components_figure
from torchnpsem.plots.posterior import chosen_figure
from torchnpsem.plots.style import MOST_COMPONENTS, png_bytes
from torchnpsem.results.diagnostics import Diagnostics
from torchnpsem.results.posterior import Posterior
from torchnpsem.results.summary import Summary

# The filter takes one step at a time, and so many show any flaw that matters.
MOST_CHECKED_VALUES, FEWEST_CHECKED_STEPS = 4000, 200
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222 }
body { max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
td, th { padding: 0.2rem 1rem; text-align: right; border-bottom: 1px solid #ddd }
table { border-collapse: collapse }
li { color: #8a3b00 }
"""


def diagnosed(
    model: NPSEM, y: list[pd.DataFrame], covariates: list[pd.DataFrame] | None, R: np.ndarray | None
) -> Diagnostics:
    """Check the start of the sequence that has the most values."""
    place = int(np.argmax([part.count().sum() for part in y]))
    first = int(y[place].notna().any(axis=1).argmax())
    rows = slice(first, first + max(MOST_CHECKED_VALUES // y[place].shape[1], FEWEST_CHECKED_STEPS))
    known = None if R is None else R[sum(map(len, y[:place])) :][: len(y[place])][rows]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The fit has said it already.
        return model.diagnose(
            y[place].iloc[rows], covariates and covariates[place].iloc[rows], R=known
        )


def report_page(
    title: str,
    model: NPSEM,
    summary: Summary,
    series: bytes,
    checks: Diagnostics,
    posteriors: Sequence[Posterior] = (),
) -> str:
    doubts = "".join(f"<li>{html.escape(doubt)}</li>" for doubt in summary.doubts)
    noise = summary.table.to_html(float_format="{:.4g}".format, na_rep="-", border=0, max_rows=20)
    worst = worst_columns(summary)
    if worst:
        checks = Diagnostics(checks.errors[:, worst], [checks.names[j] for j in worst])
    seasons, lagged = seasons_picture(model), model.layout is not None
    sections = {
        "Doubts": f"<ul>{doubts}</ul>"
        if doubts
        else "<p>None: no check speaks against this fit.</p>",
        "The series": _picture(
            series, "The band holds the true state. A noisy observation may lie outside it."
        ),
        "Noise": f"<p>{html.escape(summary.heading)}, with their 95% intervals.</p>{noise}",
        "The learned map": _picture(
            png_bytes(model.plot_dynamics()),
            "The catalog is the smoothed state at each step. The scatter about the map is Q."
            + " With memory, a straight diagonal means that the dynamics are linear." * lagged,
        ),
        "Seasons": "<p>None were found.</p>"
        if seasons is None
        else _picture(png_bytes(seasons), f"Periods: {', '.join(summary.seasons)}."),
        "Diagnostics": _picture(
            png_bytes(checks.plot()),
            "Each value is predicted from the earlier ones. A right model leaves uncorrelated "
            "errors of size one." + " These are the most doubtful columns." * bool(worst),
        ),
    }
    if posteriors:
        longest = max(posteriors, key=lambda part: len(part.mean))
        if worst and len(longest.names) > MOST_COMPONENTS:
            sections["The series"] += _picture(
                png_bytes(chosen_figure(longest, worst)), "The most doubtful columns."
            )
        sections["Components"] = _picture(
            png_bytes(components_figure(longest, columns=worst)),
            "They add up to the state, on the scale that is modelled. Bands hold 95%.",
        )
        sections["Diagnostics"] = sections.pop("Diagnostics")
    lead = "".join(f"<p>{html.escape(line)}.</p>" for line in summary.lines)
    body = "".join(f"<h2>{heading}</h2>{part}" for heading, part in sections.items())
    name = html.escape(title)
    return (
        f"<!doctype html><html lang='en'><meta charset='utf-8'><title>{name}</title>"
        f"<style>{STYLE}</style><h1>{name}</h1>{lead}{body}</html>"
    )


def worst_columns(summary: Summary) -> list[int]:
    """Return the places of the most doubtful, where the fit has ranked them."""
    ranked = [] if summary.columns is None else summary.columns.index[:MOST_COMPONENTS]
    return [list(summary.noise.index).index(name) for name in ranked]


def _picture(png: bytes, caption: str) -> str:
    source, text = base64.b64encode(png).decode(), html.escape(caption)
    return f"<p>{text}</p><img alt='{text}' src='data:image/png;base64,{source}'>"

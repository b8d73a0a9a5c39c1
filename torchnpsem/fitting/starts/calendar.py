"""The seasons that the columns are offered, and those that they keep."""

from dataclasses import replace

import numpy as np

from torchnpsem.columns.column import HIDDEN, Column
from torchnpsem.data.clock import DAY, Clock
from torchnpsem.fitting.drifting.tuning import FEWEST_CALENDAR_CYCLES, FEWEST_MONTHS, HARMONICS
from torchnpsem.fitting.starts.columns import Fitted, Offer
from torchnpsem.ssm.terms import Terms


def with_calendar(offer: Offer, clock: Clock, zone: str | None, span: float) -> Offer:
    """Add the periods of the time index untested, in place of the lines that were found there."""
    lines: list[float] = []
    offered = [period for period in clock.periods() if span >= FEWEST_CALENDAR_CYCLES * period]
    for period in offered:
        most = HARMONICS[int(np.searchsorted([1.5, 8], period * clock.seconds / DAY))]
        harmonics = [k / period for k in range(1, min(int(period / 2), most) + 1)]
        lines += [f for f in harmonics if all(abs(f - other) > 0.5 / span for other in lines)]

    def is_apart(line: float) -> bool:
        return all(abs(line - other) > 1 / span for other in lines)

    def snapped(line: float) -> float:
        near = (round(line * period) / period for period in offered if period < span / 4)
        return next((f for f in near if f and abs(f - line) < 0.3 / span), line)

    others = [p for p in offer.periods if is_apart(1 / p) and snapped(1 / p) == 1 / p]
    others = [p for p in others if all(abs(q / p - round(q / p)) > 1e-6 for q in offered)]
    found = dict.fromkeys(map(snapped, filter(is_apart, offer.terms.frequencies)))
    terms = replace(offer.terms, frequencies=[*lines, *found])
    if clock.kind == "seconds" and DAY >= clock.step >= FEWEST_MONTHS * 31 * DAY / span:
        terms = replace(terms, month_days=list(range(1, 32)), clock=[*clock, zone])
    return replace(offer, terms=terms, periods=[*offered, *others], doubted=offered)


def with_cycles(offer: Offer, periods: tuple[float, ...], span: float) -> Offer:
    """Add the cycles that keep no phase, where no line lies."""
    lines = offer.terms.frequencies
    cycles = tuple(p for p in periods if all(abs(1 / p - line) > 1 / span for line in lines))
    terms = replace(offer.terms, frequencies=[*lines, *(1 / period for period in cycles)])
    return replace(offer, terms=terms, cycles=cycles)


def kept_of(offer: Offer, fitted: list[Fitted]) -> tuple[Offer, list[Fitted]]:
    """Drop the waves and days that no column uses, and put the strongest first."""
    terms, sizes = offer.terms, np.sum([found.weights**2 for found in fitted], 0)
    for found in fitted:
        for state in (state for state in found.column.states if state.term > 0):
            sizes[state.term] += state.first
    strengths, owners = sizes[terms.waves].reshape(-1, 2).sum(1), terms.owners(offer.periods)
    followed = {int(term) for found in fitted for term in found.column.volatility.profile}
    first = terms.waves.start
    waves = [n for n in np.argsort(-strengths) if strengths[n] or first + 2 * n in followed]
    days = np.flatnonzero(sizes[terms.days])
    rows = [*range(first), *(first + 2 * n + side for n in waves for side in (0, 1))]
    rows += (terms.days.start + days).tolist()
    periods = dict.fromkeys(owners[n][0] for n in waves if strengths[n])
    terms = _only(terms, waves, days.tolist())
    places = {int(old): new for new, old in enumerate(rows)} | {HIDDEN: HIDDEN}
    return replace(offer, terms=terms, periods=[p for p in periods if p in offer.periods]), [
        found._replace(
            column=_renumbered(found.column, places),
            weights=found.weights[rows],
            root=found.root[rows],
        )
        for found in fitted
    ]


def _only(terms: Terms, waves: list[int], days: list[int]) -> Terms:
    return replace(
        terms,
        frequencies=[terms.frequencies[n] for n in waves],
        month_days=[terms.month_days[n] for n in days],
        clock=terms.clock if days or terms.local else None,
    )


def _renumbered(column: Column, places: dict[int, int]) -> Column:
    profile = {str(places[int(term)]): w for term, w in column.volatility.profile.items()}
    return replace(
        column,
        states=tuple(replace(state, term=places[state.term]) for state in column.states),
        volatility=replace(column.volatility, profile=profile),
    )

"""The parts that a column is offered. Learning gives those that it does not need no variance."""

import math
from dataclasses import replace

from torchnpsem.columns.column import HIDDEN, State
from torchnpsem.fitting.drifting.tuning import (
    CYCLE_LIFE,
    FIRST_CYCLE,
    FIRST_DRIFT,
    FIRST_SHARE,
    MOST_SHARED_DRIFT,
    PROFILE_HARMONICS,
    SHORTEST_SCALE,
    SWELLING_HARMONICS,
)
from torchnpsem.ssm.terms import Terms


def levels(steps: int) -> list[State]:
    """A walk, a bending line, and rough and smooth levels that revert."""
    states = [
        State("level", 0, FIRST_SHARE / steps, FIRST_SHARE, link=1 / steps, fast=True),
        State("slope", HIDDEN, FIRST_SHARE / steps, FIRST_SHARE),
    ]
    scale = SHORTEST_SCALE
    while scale < steps / 4:
        keep = math.exp(-1 / (1.5 * scale))
        noise, rough, smooth = FIRST_SHARE * (1 - keep**2), f"rough {scale:g}", f"smooth {scale:g}"
        states += [
            State(rough, 0, noise, FIRST_SHARE, keep, fast=True),
            State(smooth, 0, 0.0, FIRST_SHARE, keep, 1 - keep),
            State(smooth, HIDDEN, 2 * noise, 2 * FIRST_SHARE, keep, fast=scale < 10),
        ]
        scale *= 4
    return states


def weights(
    terms: Terms, periods: list[float], cycles: tuple[float, ...], steps: int, drifts: bool
) -> list[State]:
    """A state for each term's weight. Harmonics 1, 2, 3-4, 5-8, ... share their variances."""
    drift, groups = FIRST_DRIFT / steps * drifts, terms.groups()
    states, swells = [State("constant", 0, 0.0, 10.0, fixed="constant")], []
    for term in range(terms.driven.start, terms.driven.stop):
        present = term < terms.direct.stop and (term - 1) % terms.lags == 0
        name = f"gain {(term - 1) // terms.lags}" if present else "covariates"
        states.append(State(name, term, drift * present, FIRST_SHARE, fixed=f"{groups[term]}"))
    for term in range(terms.trend.start, terms.trend.stop):
        states.append(State("trend", term, 0.0, 1.0, fixed=f"trend {term}"))
    for number, (period, k) in enumerate(terms.owners(periods)):
        name, first = f"season {period:g} {math.ceil(math.log2(k))}", terms.waves.start + 2 * number
        for term in (first, first + 1):
            if any(math.isclose(1 / cycle, terms.frequencies[number]) for cycle in cycles):
                keep = math.exp(-terms.frequencies[number] / CYCLE_LIFE)
                swells.append(
                    State(f"cycle {number}", term, FIRST_CYCLE * (1 - keep**2), FIRST_CYCLE, keep)
                )
                continue
            states.append(State(name, term, drift, FIRST_SHARE, fixed=name))
            if drifts and k <= SWELLING_HARMONICS and [period] == periods[:1]:
                keep = math.exp(-0.5 / period)
                noise = FIRST_DRIFT * (1 - keep**2)
                swells.append(State(f"swell {name[7:]}", term, noise, FIRST_DRIFT, keep))
    for term, day in enumerate(terms.month_days, terms.days.start):
        states.append(State(f"day {day}", term, 0.0, FIRST_SHARE, fixed=f"day {day}"))
    return swells + states


def only_slow(states: list[State]) -> list[State]:
    """Beside other columns, quick drift would take from each what it could learn from them."""
    return [replace(s, most=MOST_SHARED_DRIFT * s.noise) for s in states if s.keep == 1]


def profile_terms(terms: Terms, periods: list[float]) -> list[int]:
    """Return the terms that the volatility may follow: the first harmonics of the first season."""
    owners = enumerate(terms.owners(periods))
    first = [n for n, (period, k) in owners if k <= PROFILE_HARMONICS and [period] == periods[:1]]
    return [terms.waves.start + 2 * number + side for number in first for side in (0, 1)]


def kind_of(state: State) -> str:
    return "level" if state.term <= 0 else "gains" if state.name.startswith("gain") else "seasons"


def is_of_season(state: State, period: float) -> bool:
    return state.name.startswith((f"season {period:g} ", f"swell {period:g} "))

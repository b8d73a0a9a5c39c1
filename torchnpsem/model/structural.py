"""A column's structural components, and how they are learned.

A column is offered many components, and those that it does not need get no variance. By MacKay's
rule a variance grows by the ratio of its disturbances' r^2 to their N, the smoother's cumulants.
"""

import math
from collections import defaultdict
from copy import copy
from dataclasses import replace

import numpy as np

from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.column import HIDDEN, Column, State
from torchnpsem.ssm.measure import Measure
from torchnpsem.ssm.noise import FLOOR
from torchnpsem.ssm.terms import Terms

# Lags serve the time scales below this one.
SHORTEST_SCALE = 4.0
# The shares of the column's variance that parts begin with: most, and the changes of weights.
FIRST_SHARE, FIRST_DRIFT = 0.05, 0.002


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


# So many harmonics of the first season may grow and fade within a few cycles.
MODULATED_HARMONICS = 4
# A cycle that drifts begins with this share, and loses its phase within so many periods.
FIRST_CYCLE, CYCLE_LIFE = 0.3, 2.0


def weights(
    terms: Terms, periods: list[float], cycles: tuple[float, ...], steps: int, drifts: bool
) -> list[State]:
    """A state for each term's weight. Harmonics 1, 2, 3-4, 5-8, ... share their variances."""
    drift, groups = FIRST_DRIFT / steps * drifts, terms.groups()
    states, modulations = [State("constant", 0, 0.0, 10.0, fixed="constant")], []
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
                modulations.append(
                    State(f"cycle {number}", term, FIRST_CYCLE * (1 - keep**2), FIRST_CYCLE, keep)
                )
                continue
            states.append(State(name, term, drift, FIRST_SHARE, fixed=name))
            if drifts and k <= MODULATED_HARMONICS and [period] == periods[:1]:
                keep = math.exp(-0.5 / period)
                noise = FIRST_DRIFT * (1 - keep**2)
                modulations.append(State(f"swell {name[7:]}", term, noise, FIRST_DRIFT, keep))
    for term, day in enumerate(terms.month_days, terms.days.start):
        states.append(State(f"day {day}", term, 0.0, FIRST_SHARE, fixed=f"day {day}"))
    return modulations + states


# Beside other columns, a drift's variance grows to no more than so many times its first.
MOST_SHARED_DRIFT = 2.0


def only_slow(states: list[State], capped: bool) -> list[State]:
    """Beside other columns, quick drift would take from each what it could learn from them.

    It is `capped` where the column has a component of the state to itself, to hold the rest.
    """
    slow = [state for state in states if state.keep == 1]
    return [replace(s, most=MOST_SHARED_DRIFT * s.noise) for s in slow] if capped else slow


def kind_of(state: State) -> str:
    return "level" if state.term <= 0 else "gains" if state.name.startswith("gain") else "seasons"


def is_of_season(state: State, period: float) -> bool:
    return state.name.startswith((f"season {period:g} ", f"swell {period:g} "))


# Added to both sides of MacKay's ratio, so that a variance without evidence stays where it is.
MACKAY_PRIOR, BREAK_PRIOR = 0.02, 0.5


class Evidence:
    """For each variance of a pass: the sums of r^2 and of N, and how many states share it."""

    def __init__(self, found: ColumnPass, prior: float = MACKAY_PRIOR) -> None:
        self.prior = prior  # the degrees of freedom that the present variances count for
        self.found, self.sums = found, defaultdict[str, np.ndarray](lambda: np.zeros(3))
        states, starts, jump = found.column.states, found.steps.starts, found.reading.jump
        both, entering = (found.cumulants_r[0] ** 2, found.cumulants_N[0]), found.filtered.variances
        whole, firsts, breaks = (
            np.array([np.einsum("tb,tb->b", weights, part[rows]) for part in both])
            for weights, rows in (
                (entering, slice(None)),
                (entering[starts], starts),
                (jump[:, None], (slice(None), slice(1))),
            )
        )
        for place, state in enumerate(states):
            first = firsts[:, place]
            if state.fixed:
                first = entering[0, place] * np.array([part[0, place] for part in both])
            noise = whole[:, place] - first - (breaks[:, 0] if place == 0 else 0)
            self.sums[state.name] += [*noise, 0]
            self.sums[_first_name(state)] += [*first, 1]
        later, system = found.steps.places >= found.system.lags.shape[1], found.system
        self.sums["Q"][:2] = [entering[later, -1] @ part[later, -1] for part in both]
        own = found.cumulants_r[1] ** 2, found.cumulants_N[1]
        self.sums["steady R"][:2] = [system.noise * (1 - system.noise_follows) @ x for x in own]
        volatile = system.noise * system.noise_follows * found.reading.scale
        self.sums["swelling R"][:2] = [volatile @ part for part in own]

    @staticmethod
    def pooled(each: list["Evidence"]) -> "Evidence":
        """Return the mean of several columns', under the usual prior."""
        mean = copy(each[0])
        mean.prior, mean.sums = MACKAY_PRIOR, defaultdict(lambda: np.zeros(3))
        for own in each:
            for name, sums in own.sums.items():
                mean.sums[name] += sums / len(each)
        return mean

    def ratio(self, name: str) -> float:
        r, N, _ = self.sums[name].clip(0)
        return min(max((r + self.prior) / (N + self.prior), 0.05), 20.0)

    def degrees(self, name: str) -> float:
        return float(self.sums[name][1])

    def gain(self, name: str) -> float:
        """Return roughly the log-likelihood that some fixed weights add, at their best variance."""
        r, N, count = self.sums[name]
        share = min(max(N / count, 1e-9), 1 - 1e-9)
        signal = max(r / count / (share * (1 - share)), 1.0)
        return float(count * (signal - 1 - math.log(signal)) / 2)


def _first_name(state: State) -> str:
    """A state that reverts begins in its steady law, so one variance sets both."""
    return state.name if state.keep < 1 else f"first {state.fixed or state.name}"


def with_components_learned(column: Column, evidence: Evidence, firsts: bool) -> Column:
    """Unless `firsts`, the states that do not revert begin as they did."""

    def learned(state: State) -> State:
        begins = state.keep < 1 or (firsts and state.fixed != "constant")
        first = state.first * evidence.ratio(_first_name(state)) if begins else state.first
        noise = state.noise * evidence.ratio(state.name)
        return replace(state, noise=min(noise, state.most), first=min(first, 1e4))

    share = _lasting_share(evidence.found) if column.break_share else 0.0
    return replace(column, states=tuple(map(learned, column.states)), break_share=share)


# The share of a break that goes to the level, before any is seen, and at least.
FIRST_BREAK_SHARE, LEAST_BREAK_SHARE = 0.5, 0.01


def _lasting_share(found: ColumnPass) -> float:
    """Return how much of the breaks has stayed in the level."""
    seen, first = found.seen, found.causal
    # A value's break may have been spread over the gap before it.
    jumps, moves = (
        np.diff(part.cumsum()[seen], prepend=0.0)
        for part in (
            found.reading.jump,
            found.filtered.variances[:, 0] * found.cumulants_r[0][:, 0],
        )
    )
    squares = (first.square * first.foreseen)[seen].clip(FLOOR)
    chances = (jumps / found.column.break_share / squares).clip(0, 1)
    lasting = chances @ (moves**2 / squares).clip(max=1) + BREAK_PRIOR * FIRST_BREAK_SHARE
    return max(float(lasting / (chances.sum() + BREAK_PRIOR)), LEAST_BREAK_SHARE)


def with_noise_learned(column: Column, evidence: Evidence, Q: bool, R: bool) -> Column:
    lags, share = column.lags, column.volatility.of_R
    if Q:
        lags = replace(lags, Q=max(lags.Q * evidence.ratio("Q"), FLOOR))
    if R:
        volatile = share * evidence.ratio("swelling R")
        total = volatile + (1 - share) * evidence.ratio("steady R")
        lags, share = replace(lags, R=max(lags.R * total, FLOOR)), volatile / total
    return replace(column, lags=lags, volatility=replace(column.volatility, of_R=share))


# A part that explains fewer degrees of freedom is dropped.
LEAST_DEGREES = 0.1
# In log-likelihood: what a calendar period or a transform must gain.
SEASON_MARGIN, POWER_MARGIN = 4.0, 4.0


# Six sigmas. A false trend does great harm in a forecast, and a random walk mimics one by several.
TREND_MARGIN = 16.0


def pruned(column: Column, evidence: Evidence) -> Column:
    """Drop what explains nothing, and the month days and trends that chance would give."""
    states = column.states

    def stays(state: State) -> bool:
        if state.name.startswith(("day", "trend")):
            return evidence.gain(_first_name(state)) > (
                TREND_MARGIN if state.name == "trend" else SEASON_MARGIN
            )
        freedom = max(evidence.degrees(state.name), evidence.degrees(_first_name(state)))
        return freedom > LEAST_DEGREES or state.name in ("level", "constant")

    kept = [state for state in states if stays(state)]
    if kept[0].link and all(state.name != "slope" for state in kept):
        kept[0] = replace(kept[0], link=0.0)
    return replace(column, states=tuple(kept))


def with_dispersion_learned(measure: Measure, found: ColumnPass) -> Measure:
    """Move a negative binomial's dispersion to where each count is likeliest, given the others."""
    if measure.family != "negative_binomial":
        return measure
    options = map(measure.dispersed, (0.5, 0.8, 1.0, 1.25, 2.0))
    return max(options, key=lambda option: found.left_out(option.likelihood)[2].sum())

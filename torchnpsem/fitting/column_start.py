"""The start of the columns' own models: what each measures, what it is offered, and what it keeps.

The periods of the time index are offered untested, and dropped if no column uses them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchnpsem.config import AUTO
from torchnpsem.data.clock import DAY, Clock
from torchnpsem.data.options import by_column
from torchnpsem.errors import InputError
from torchnpsem.fitting.column_fit import Learner
from torchnpsem.fitting.column_learning import Group, fit_together
from torchnpsem.fitting.peaks import Sample
from torchnpsem.fitting.problem import Problem
from torchnpsem.model.conditioning import steps_of
from torchnpsem.model.model import Model
from torchnpsem.model.structural import (
    FIRST_BREAK_SHARE,
    LEAST_DEGREES,
    Evidence,
    levels,
    only_slow,
    weights,
)
from torchnpsem.model.volatility import profile_terms
from torchnpsem.runtime import host
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.column import HIDDEN, Column, Steps, Volatility
from torchnpsem.ssm.measure import BoxCox, End, Measure, inferred
from torchnpsem.ssm.noise import CovarianceForm
from torchnpsem.ssm.terms import Terms


def first_measures(blank: Model, problem: Problem) -> list[tuple[Measure, bool]]:
    """Return each column's measure, and whether it may be transformed."""
    config, series, scale = problem.config, problem.series, blank.encoder.observations
    assert series.measured is not None
    table, seen, found = host(series.measured), series.observed.cpu().numpy(), []
    # The user's own map, H and noise levels are in the user's units, which must then stay.
    held_R = blank.forms.R.kind == "fixed" or blank.forms.R.held is not None
    held = held_R or blank.forms.Q.kind == "fixed" or blank.forms.Q.held is not None
    free = problem.config.direct and blank.dynamics.standardized and not held
    for j, (family, bounds) in enumerate(by_column(config, blank.encoder.names, len(scale))):
        values = table[seen[:, j], j]
        transform = BoxCox(float(scale.shift[j]), float(scale.spread[j]))
        low, high = (End() if end is None else End(end, True, True) for end in bounds)
        measure = Measure(transform, low=low, high=high)
        if family == AUTO:
            exact = (
                values if series.beyond is None else values[host(series.beyond)[seen[:, j], j] == 0]
            )
            measure = inferred(measure, exact)
            measure = replace(measure, step=0.0) if held_R else measure
        elif family != "gaussian":
            if blank.forms.R.kind == "fixed" or config.student or not blank.forms.R.diagonal:
                raise InputError(
                    f"The noise of a {family} column follows from its expected value. Leave out R "
                    "and observation_tails."
                )
            measure = _counted(transform, family, values, free or config.decoder is not None)
        positive = len(values) > 0 and values.min() >= 0 and np.ptp(values) > 0
        found.append((measure, family == AUTO and free and bool(positive)))
    return found


# A negative binomial begins with this much variance for each squared mean, beside the Poisson's.
FIRST_DISPERSION = 0.1


def _counted(transform: BoxCox, family: str, values: np.ndarray, linked: bool) -> Measure:
    binary, anchor = family == "bernoulli", float((values.sum() + 0.5) / (len(values) + 1))
    if linked and not binary:
        anchor = float(np.median(values)) or anchor
    return Measure(
        replace(transform, power=-1.0 if binary else 0.0, anchor=anchor) if linked else transform,
        family,
        1.0,
        End(0.0, stated=True),
        End(1.0, stated=True) if binary else End(),
        FIRST_DISPERSION * (family == "negative_binomial"),
    )


def with_measures(model: Model, problem: Problem) -> Model:
    """Where the paper's model is kept, a measurement's band is still rounded and in its range."""
    if (
        not model.observation.measures
        and problem.series.measured is not None
        and problem.config.direct
    ):
        return model.but(measures=tuple(measure for measure, _ in first_measures(model, problem)))
    return model.with_count_noise()


class Fitted(NamedTuple):
    column: Column
    weights: Array  # (F,): each term's, on average over time
    root: Array  # (F, F): of the covariance of those that do not drift
    log_likelihoods: Array  # at the steps of the sample


@dataclass(frozen=True)
class Offer:
    """What all the columns are offered."""

    terms: Terms
    periods: list[float]
    untested: list[float]  # those that entered untested
    order: int
    cycles: tuple[float, ...] = ()  # the periods whose phase is lost within a few of them


def fit_columns(
    blank: Model, problem: Problem, sample: Sample, offer: Offer, together: bool = False
) -> list[Fitted]:
    """Fit on the steps of `sample`, if `together` under one prior. The problem is not laid out."""
    config, terms, design = problem.config, offer.terms, sample.design(offer.terms)
    measures, drifts, volatile = first_measures(blank, problem), config.drifts, config.volatile
    whole = steps_of(
        blank.with_columns([Column(measure=own) for own, _ in measures]), problem.series
    )
    states = levels(sample.longest) if drifts else []
    states += weights(terms, offer.periods, offer.cycles, sample.longest, drifts)
    lone, learners, columns = len(measures) == 1, [], []
    own = tuple(
        replace(s, fast=s.fast and volatile)
        for s in (states if lone else only_slow(states, config.direct))
    )
    for j, ((measure, transforms), steps) in enumerate(zip(measures, whole, strict=True)):
        Q, R = _held(blank.forms.Q, j) if config.direct else None, _held(blank.forms.R, j)
        free_Q = Q is None and blank.forms.Q.kind != "fixed"
        volatility = Volatility(of_Q=volatile and free_Q, of_R=0.5 * (volatile and R is None))
        columns.append(
            Column(
                states=own,
                break_share=FIRST_BREAK_SHARE * drifts,
                measure=measure,
                volatility=volatility,
            )
        )
        learner = Learner(
            steps=replace(steps.rows(sample.steps), starts=sample.starts, design=design),
            order=offer.order,
            prunes_order=config.order == AUTO and lone and not terms.knots,
            lone=lone,
            direct=terms.groups()[terms.direct],
            untested=offer.untested,
            waves=profile_terms(terms, offer.periods) if volatile else None,
            transforms=transforms,
            Q=Q,
            R=R,
        )
        learners.append(learner)
    return _fitted(learners, columns, problem, together, "column" if drifts else "steady column")


def fit_stand_ins(
    problem: Problem, sample: Sample, offer: Offer, together: bool = False
) -> list[Fitted]:
    """Fit a fixed baseline and two lags to stand-ins for the state. A VAR grows from those."""
    terms, design, learners, columns = offer.terms, sample.design(offer.terms), [], []
    states = weights(terms, offer.periods, (), sample.longest, drifts=False)
    for j, values in enumerate(sample.values.T.copy()):
        known = None if sample.variances is None else sample.variances[:, j].copy()
        steps, spacing = (
            Steps(sample.starts, design, values, np.zeros(len(values)), known_R=known),
            sample.spacing(j),
        )
        learners.append(Learner(steps, min(offer.order, 2), spacing=spacing))
        # A cycle of under two spacings looks just like a slower one.
        unseen = terms.waves.start + np.flatnonzero(np.repeat(terms.frequencies, 2) * spacing > 0.5)
        own = states if together else [state for state in states if state.term not in unseen]
        columns.append(Column(states=tuple(own), measure=Measure(BoxCox(0.0, 1.0))))
    fitted = _fitted(learners, columns, problem, together, "baseline")
    return [
        own._replace(column=replace(own.column, lags=replace(own.column.lags, direct=[])))
        for own in fitted
    ]


def _fitted(
    learners: list[Learner], offered: list[Column], problem: Problem, together: bool, name: str
) -> list[Fitted]:
    columns = tuple(map(Learner.begun, learners, offered))
    if together:
        passes: Iterable[ColumnPass] = map(
            Learner.forward, learners, fit_together(learners, columns, problem)
        )
    else:
        passes = (
            ColumnPass.settled(
                Group(f"{name} {j}", [one], problem).fit((columns[j],))[0], one.steps
            )
            for j, one in enumerate(learners)
        )
    return [_folded(found, together) for found in passes]


def _held(form: CovarianceForm, column: int) -> float | None:
    held = form.template.diagonal() if form.kind == "fixed" else form.held
    value = np.nan if held is None else host(held)[column]
    return None if np.isnan(value) else float(value)


def _folded(found: ColumnPass, together: bool = False) -> Fitted:
    """Move each weight's mean over time to the fixed baseline. The components keep what changes."""
    column, count, evidence = found.column, found.steps.design.shape[1], Evidence(found)
    seen = found.seen if found.seen.any() else ~found.seen
    means, last = found.means[seen, :-1], found.means[-1, :-1].copy()
    weights, covariance, kept, still = np.zeros(count), found.belief.covariance, {}, []
    # Beside the others a column's weights are fitted anew. Left uncertain, they would stray back.
    share = 1 / (1 + found.seen.sum()) if together else 1.0
    for place, state in enumerate(column.states):
        if state.keep == 1 and state.term >= 0:
            weights[state.term] += means[:, place].mean()
            last[place] -= means[:, place].mean()
        if state.keep < 1:
            kept[place] = state
        elif state.fixed and evidence.degrees(state.name) < LEAST_DEGREES:
            still.append(place)
        else:
            spread = means[:, place].var() if state.term >= 0 else np.mean(means[:, place] ** 2)
            error_variance = (
                covariance[place, place] if state.fixed or state.term < 0 else state.first
            )
            error_variance *= share if state.fixed else 1.0
            kept[place] = replace(state, first=float(spread + error_variance), fixed="")
    if column.drifts:  # The level holds the constant's variance.
        constant = next(place for place in still if column.states[place].term == 0)
        error_variance = float(covariance[constant, constant] * share)
        kept[0] = replace(kept[0], first=kept[0].first + error_variance)
        still.remove(constant)
    sizes, axes = np.linalg.eigh(covariance[np.ix_(still, still)])
    root = np.zeros((count, count))
    root[[column.states[place].term for place in still], : len(still)] = axes * np.sqrt(
        sizes.clip(0)
    )
    column = replace(
        column,
        states=tuple(kept.values()),
        last=last[list(kept)].tolist(),
        centre=float(weights[0]),
    )
    return Fitted(column, weights, root, found.log_likelihoods)


def wanted(blank: Model, problem: Problem) -> bool:
    """Whether something is asked for that the paper's model lacks, or values pile up on a point."""
    config, series = problem.config, problem.series
    if series.measured is None:
        return False
    stated = any(
        end.stated or (end.piled and not measure.step)
        for measure, _ in first_measures(blank, problem)
        for end in (measure.low, measure.high)
    )
    asked = any(switch not in (AUTO, False) for switch in (config.drift, config.volatility))
    return stated or asked or series.beyond is not None


# Enough to fix the peaks and the baseline. Stretches spread over the series keep its span.
MOST_SURVEYED_STEPS, SURVEYED_STRETCHES = 24_000, 16
# The steps that a lag needs to be worth trying, and to be estimated at all.
STEPS_PER_LAG, STEPS_PER_GIVEN_LAG = 20, 4
# Beside a first-order m, so many lags of a column stand in for the other columns too.
STAND_IN_ORDER = 8


def columns_beside_m(blank: Model, problem: Problem) -> tuple[Column, ...]:
    """Fit the columns' models where they have no terms: at first order, or through an H."""
    series = problem.series
    steps, sequences = np.arange(len(series)), series.starts.cumsum(0).cpu().numpy() - 1
    values = host(series.gappy)
    whole = Sample(values, None, steps.astype(float), sequences, np.ones((len(steps), 1)), steps)
    sample = whole.shortened(MOST_SURVEYED_STEPS, SURVEYED_STRETCHES)
    exact = blank.dynamics.is_linear and problem.config.direct and values.shape[1] == 1
    longest = sample.longest
    order = 1 if exact else max(min(STAND_IN_ORDER, longest // STEPS_PER_LAG), 1)
    columns = [
        found.column for found in fit_columns(blank, problem, sample, Offer(Terms(), [], [], order))
    ]
    if blank.dynamics.learns or not problem.config.drifts:
        return tuple(columns)
    # A known m has a mean of its own, so the level may lie anywhere beside it.
    return tuple(
        replace(column, states=(replace(column.states[0], first=1.0), *column.states[1:]))
        for column in columns
    )


# The harmonics of the day, the week and the year. Each costs time.
HARMONICS = (16, 30, 6)
# Seen less often, a calendar period cannot be told from the level.
FEWEST_CALENDAR_CYCLES, FEWEST_MONTHS = 1.9, 4


def with_calendar(offer: Offer, clock: Clock, zone: str | None, span: float) -> Offer:
    """Add the periods of the time index untested, in place of the peaks that were found there."""
    peaks: list[float] = []
    offered = [period for period in clock.periods() if span >= FEWEST_CALENDAR_CYCLES * period]
    for period in offered:
        most = HARMONICS[int(np.searchsorted([1.5, 8], period * clock.seconds / DAY))]
        harmonics = [k / period for k in range(1, min(int(period / 2), most) + 1)]
        peaks += [f for f in harmonics if all(abs(f - other) > 0.5 / span for other in peaks)]

    def is_apart(peak: float) -> bool:
        return all(abs(peak - other) > 1 / span for other in peaks)

    def snapped(peak: float) -> float:
        near = (round(peak * period) / period for period in offered if period < span / 4)
        return next((f for f in near if f and abs(f - peak) < 0.3 / span), peak)

    others = [p for p in offer.periods if is_apart(1 / p) and snapped(1 / p) == 1 / p]
    others = [p for p in others if all(abs(q / p - round(q / p)) > 1e-6 for q in offered)]
    found = dict.fromkeys(map(snapped, filter(is_apart, offer.terms.frequencies)))
    terms = replace(offer.terms, frequencies=[*peaks, *found])
    if clock.kind == "seconds" and DAY >= clock.step >= FEWEST_MONTHS * 31 * DAY / span:
        terms = replace(terms, month_days=list(range(1, 32)), clock=[*clock, zone])
    return replace(offer, terms=terms, periods=[*offered, *others], untested=offered)


def with_cycles(offer: Offer, periods: tuple[float, ...], span: float) -> Offer:
    """Add the cycles that keep no phase, where no peak lies."""
    peaks = offer.terms.frequencies
    cycles = tuple(p for p in periods if all(abs(1 / p - peak) > 1 / span for peak in peaks))
    terms = replace(offer.terms, frequencies=[*peaks, *(1 / period for period in cycles)])
    return replace(offer, terms=terms, cycles=cycles)


def used_of(offer: Offer, fitted: list[Fitted], every: bool = False) -> tuple[Offer, list[Fitted]]:
    """Drop the terms that no column uses, and rank the waves by strength; or keep `every` wave."""
    terms, sizes = offer.terms, np.sum([found.weights**2 for found in fitted], 0)
    for found in fitted:
        for state in (state for state in found.column.states if state.term > 0):
            sizes[state.term] += state.first
    strengths, owners = sizes[terms.waves].reshape(-1, 2).sum(1), terms.owners(offer.periods)
    followed = {int(term) for found in fitted for term in found.column.volatility.profile}
    first = terms.waves.start
    waves = [n for n in np.argsort(-strengths) if strengths[n] or first + 2 * n in followed]
    days = np.flatnonzero(sizes[terms.days])
    waves = [*range(len(strengths))] if every else waves
    degree = max(np.flatnonzero(sizes[terms.trend]) + 1, default=0)
    rows = [
        *range(terms.trend.start + degree),
        *(first + 2 * n + side for n in waves for side in (0, 1)),
    ]
    rows += (terms.days.start + days).tolist()
    periods = offer.periods if every else dict.fromkeys(owners[n][0] for n in waves if strengths[n])
    terms = replace(_only(terms, waves, days.tolist()), degree=int(degree))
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

"""The start of the columns' own models: what each is offered, and what the fit keeps of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchnpsem.columns.column import Column, Steps, Volatility
from torchnpsem.columns.passes import Pass
from torchnpsem.config import AUTO
from torchnpsem.core.runtime import host
from torchnpsem.core.sampling import host_generator
from torchnpsem.fitting.drifting import bank
from torchnpsem.fitting.drifting.learning import Learner
from torchnpsem.fitting.drifting.measures import first_measures
from torchnpsem.fitting.drifting.together import fit_together
from torchnpsem.fitting.drifting.tuning import FIRST_BREAK_SHARE, LEAST_FREEDOM, STAND_IN_ORDER
from torchnpsem.fitting.drifting.variances import Evidence
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.fitting.starts.sample import Sample
from torchnpsem.fitting.starts.tuning import (
    MOST_SURVEYED_STEPS,
    STEPS_PER_LAG,
    SURVEYED_STRETCHES,
)
from torchnpsem.fitting.tuning import ACCOUNT_COLUMNS
from torchnpsem.inference.dressing import steps_of
from torchnpsem.ssm.covariance import CovarianceForm
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.terms import Terms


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
    doubted: list[float]  # those that entered untested
    order: int
    cycles: tuple[float, ...] = ()  # the periods whose phase is lost within a few of them


def fit_columns(
    blank: Parameters, problem: Problem, sample: Sample, offer: Offer, together: bool = False
) -> list[Fitted]:
    """Fit on the steps of `sample`, if `together` under one prior. The problem is not laid out."""
    config, terms, design = problem.config, offer.terms, sample.design(offer.terms)
    starts, longest = (
        np.diff(sample.sequences, prepend=-1) != 0,
        int(np.bincount(sample.sequences).max()),
    )
    measures, rng = (
        first_measures(blank, problem),
        host_generator(problem.generator(Stream.START, 5)),
    )
    columns = tuple(Column(measure) for measure, _ in measures)
    whole = steps_of(replace(blank, columns=columns, layout=None), problem.series)
    drifts, swells, lone = config.drifts, config.swells, len(columns) == 1
    states = bank.levels(longest) if drifts else []
    states += bank.weights(terms, offer.periods, offer.cycles, longest, drifts)
    states = states if lone else bank.only_slow(states)
    members, breaks = [], FIRST_BREAK_SHARE * drifts
    for j, (column, steps) in enumerate(zip(columns, whole, strict=True)):
        Q = _held(blank.forms.Q, j) if blank.sees_state else None
        R = _held(blank.forms.R, j)
        volatility = Volatility(of_Q=swells and Q is None, of_R=0.5 * (swells and R is None))
        own = (replace(state, fast=state.fast and swells) for state in states)
        column = replace(column, states=tuple(own), volatility=volatility, break_share=breaks)
        learner = Learner(
            steps=_sampled(steps, sample.steps, starts, design),
            order=offer.order,
            prunes_order=config.order == AUTO and lone and not terms.knots,
            lone=lone,
            direct=terms.groups()[terms.direct],
            doubted=offer.doubted,
            waves=bank.profile_terms(terms, offer.periods) if swells else None,
            warps=measures[j][1],
            Q=Q,
            R=R,
            rng=rng,
            curves=[],
        )
        members.append((learner, column))
        if j < ACCOUNT_COLUMNS:
            problem.curves[f"column {j}" + ("" if drifts else ", steady")] = learner.curves
    if together:
        return [
            _folded(found, together)
            for found in problem.counted(fit_together(members), "columns", len(members))
        ]
    return [_folded(learner.fit(column)) for learner, column in members]


def _held(form: CovarianceForm, column: int) -> float | None:
    held = form.template.diagonal() if form.kind == "fixed" else form.held
    value = np.nan if held is None else host(held)[column]
    return None if np.isnan(value) else float(value)


def _sampled(steps: Steps, rows: Array, starts: Array, design: Array) -> Steps:
    beyond, known_R = (
        None if part is None else part[rows] for part in (steps.beyond, steps.known_R)
    )
    return Steps(starts, design, steps.values[rows], np.zeros(len(rows)), beyond, known_R)


def _folded(found: Pass, together: bool = False) -> Fitted:
    """Move each weight's mean over time to the fixed baseline. The bank keeps what changes."""
    column, count, evidence = found.column, found.steps.design.shape[1], Evidence(found)
    seen = found.seen if found.seen.any() else ~found.seen
    means, last = found.means[seen, :-1], found.means[-1, :-1].copy()
    weights, covariance, kept, still = np.zeros(count), found.belief.covariance, {}, []
    # Beside the others a column's weights are fitted anew. Left in doubt, they would stray back.
    share = 1 / (1 + found.seen.sum()) if together else 1.0
    for place, state in enumerate(column.states):
        if state.keep == 1 and state.term >= 0:
            weights[state.term] += means[:, place].mean()
            last[place] -= means[:, place].mean()
        if state.keep < 1:
            kept[place] = state
        elif state.fixed and evidence.freedom(state.name) < LEAST_FREEDOM:
            still.append(place)
        else:
            spread = means[:, place].var() if state.term >= 0 else np.mean(means[:, place] ** 2)
            doubt = covariance[place, place] if state.fixed or state.term < 0 else state.first
            doubt *= share if state.fixed else 1.0
            kept[place] = replace(state, first=float(spread + doubt), fixed="")
    if column.drifts:  # The level holds the constant's doubt.
        constant = next(place for place in still if column.states[place].term == 0)
        doubt = float(covariance[constant, constant] * share)
        kept[0] = replace(kept[0], first=kept[0].first + doubt)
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


def wanted(blank: Parameters, problem: Problem) -> bool:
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


def columns_beside_m(blank: Parameters, problem: Problem) -> tuple[Column, ...]:
    """Fit the columns' models where they have no terms: at first order, or through an H."""
    series = problem.series
    steps, sequences = np.arange(len(series)), series.starts.cumsum(0).cpu().numpy() - 1
    values = np.where(series.observed.cpu().numpy(), host(series.values), np.nan)
    whole = Sample(values, None, steps.astype(float), sequences, np.ones((len(steps), 1)), steps)
    sample = whole.shortened(MOST_SURVEYED_STEPS, SURVEYED_STRETCHES)
    exact = blank.dynamics.is_linear and blank.sees_state and values.shape[1] == 1
    longest = int(np.bincount(sample.sequences).max())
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

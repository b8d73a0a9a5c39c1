"""Learning a column's volatility from the surprises of its filter."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from torchnpsem.columns.column import Column, State, Volatility
from torchnpsem.columns.passes import Pass
from torchnpsem.columns.tuning import (
    FREEDOMS,
    LEAST_VOLATILITY,
    MOST_NEWS,
    STANDBY_WEIGHTS,
    USUAL_COUNT,
)
from torchnpsem.fitting.drifting.tuning import BLEND_ROUNDS, PROFILE_RIDGE, VOLATILITY_MARGIN


def with_volatility_learned(column: Column, found: Pass, waves: list[int]) -> Column:
    """`waves` are the terms that its profile may follow. Each part must gain its margin."""
    old, first, lags = column.volatility, found.causal, column.lags
    assert lags is not None
    rows = found.seen & ~found.steps.starts
    if not rows.any():
        return column
    squares, design = first.square[rows], found.steps.design[rows]
    # A step's surprise is the less telling, the more of it the site had to guess.
    worth = 1 / (1 + found.reading.slack[rows] / first.foreseen[rows])
    freedom = _likeliest_freedom(squares, worth)
    tamed = squares * (freedom + 1) / (freedom + squares)
    profile = _profile(old, waves, design, tamed.clip(max=MOST_NEWS), worth, freedom)
    total, count = found.running_sums()
    means = np.r_[
        np.ones((1, len(squares))), ((total + USUAL_COUNT) / (count + USUAL_COUNT))[:, rows]
    ]
    blend = first.expected[rows] / old.along(design)
    weights = _blend(means, squares * blend, worth, freedom)
    swell = float(np.mean((freedom + squares.clip(max=MOST_NEWS)) / (freedom + 1)))
    # Q and R are averages over time, so the volatility has a mean of one.
    mean = mean_volatility(found)
    # Under a tangent a few surprises can be vast, so the long-run variance is left to EM.
    usual = old.usual * (1.0 if found.steps.tangent else float(blend.mean())) / mean
    new = replace(old, weights=weights, profile=profile, usual=usual, freedom=freedom, swell=swell)
    swelling = lags.R * old.of_R * mean
    R = swelling + lags.R * (1 - old.of_R)
    return replace(
        column,
        volatility=replace(new, of_R=swelling / R),
        lags=replace(lags, Q=lags.Q * (mean if old.of_Q else 1.0), R=R),
        states=tuple(_swollen(s, mean) for s in column.states),
    )


def mean_volatility(found: Pass) -> float:
    """Over the values, but for what breaks add: those are no part of Q or R."""
    rows = found.seen & ~found.steps.starts
    scales = np.minimum(found.reading.scale, MOST_NEWS * found.causal.expected)[rows]
    return float(scales.mean()) * found.column.volatility.excess if rows.any() else 1.0


def _swollen(state: State, factor: float) -> State:
    if not state.fast:
        return state
    return state.scaled(factor) if state.keep < 1 else replace(state, noise=state.noise * factor)


def _student(squares: np.ndarray, variances: np.ndarray | float, freedom: float) -> np.ndarray:
    constant = gammaln(freedom / 2 + 0.5) - gammaln(freedom / 2) - np.log(freedom) / 2
    return (
        constant
        - np.log(variances) / 2
        - (freedom + 1) / 2 * np.log1p(squares / variances / freedom)
    )


def _likeliest_freedom(squares: np.ndarray, worth: np.ndarray) -> float:
    def at_best_scale(freedom: float) -> float:
        scale = 1.0
        for _ in range(5):
            tamed = squares * (freedom + 1) / (freedom + squares / scale)
            scale = max(float(np.average(tamed, weights=worth)), 1e-12)
        margin = VOLATILITY_MARGIN * (freedom < FREEDOMS[-1])
        return float(worth @ _student(squares, scale, freedom)) - margin

    return max(FREEDOMS, key=at_best_scale)


def _blend(
    means: np.ndarray, squares: np.ndarray, worth: np.ndarray, freedom: float
) -> list[float]:
    def likelihood(means: np.ndarray) -> tuple[float, np.ndarray]:
        weights = np.full(len(means), 1 / len(means))
        for _ in range(BLEND_ROUNDS):
            blend = (weights @ means).clip(LEAST_VOLATILITY)
            tamed = squares * (freedom + 1) / (freedom * blend + squares)
            weights = weights * (means @ (worth * tamed / blend)) / (means @ (worth / blend))
        blend = (weights @ means).clip(LEAST_VOLATILITY)
        return float(worth @ _student(squares, blend, freedom)), weights

    (ours, weights), (steady, _) = likelihood(means), likelihood(means[:1])
    runs = ours > steady + VOLATILITY_MARGIN
    return (weights / weights.sum()).tolist() if runs else [*STANDBY_WEIGHTS]


def _profile(
    old: Volatility,
    waves: list[int],
    design: np.ndarray,
    tamed: np.ndarray,
    worth: np.ndarray,
    freedom: float,
) -> dict[str, float]:
    """Take a step of Fisher's scoring on the logarithm of the variance."""
    inputs = design[:, waves] - np.average(design[:, waves], 0, worth)
    weights = np.array([old.profile.get(str(term), 0.0) for term in waves])
    gram = inputs.T @ (worth[:, None] * inputs) * freedom / (freedom + 3) / 2
    pull = inputs.T @ (worth * (tamed / max(np.average(tamed, weights=worth), 1e-12) - 1)) / 2
    ridge = PROFILE_RIDGE * np.eye(len(waves))
    weights = weights + np.linalg.solve(gram + ridge, pull - ridge @ weights).clip(-1, 1)
    if weights @ gram @ weights / 2 < VOLATILITY_MARGIN + len(waves):
        return {}
    return {str(term): float(weight) for term, weight in zip(waves, weights, strict=True)}

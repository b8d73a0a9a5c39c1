"""Learning a column's stochastic volatility from the surprises of its filter."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from torchnpsem.kernels.de_jong import LEAST_VOLATILITY, MOST_NEWS, USUAL_COUNT
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.column import STUDENT_DEGREES, Column, State, Volatility
from torchnpsem.ssm.terms import Terms

# The harmonics that the profile follows, and the precision of their weights beforehand.
PROFILE_HARMONICS, PROFILE_RIDGE = 3, 4.0


def profile_terms(terms: Terms, periods: list[float]) -> list[int]:
    """Return the terms that the volatility may follow: the first harmonics of the first season."""
    owners = enumerate(terms.owners(periods))
    first = [n for n, (period, k) in owners if k <= PROFILE_HARMONICS and [period] == periods[:1]]
    return [terms.waves.start + 2 * number + side for number in first for side in (0, 1)]


# In log-likelihood: what each of its parts must gain.
VOLATILITY_MARGIN = 4.0


def with_volatility_learned(column: Column, found: ColumnPass, waves: list[int]) -> Column:
    """Also rescale the variances that follow it, since it has a mean of one."""
    old, lags, mean = column.volatility, column.lags, mean_volatility(found)
    lags = replace(
        lags, Q=lags.Q * (mean if old.of_Q else 1.0), R=lags.R * (1 + (mean - 1) * old.of_R)
    )
    return replace(
        rescaled(column, mean), volatility=volatility_learned(old, found, waves), lags=lags
    )


def volatility_learned(old: Volatility, found: ColumnPass, waves: list[int]) -> Volatility:
    """`waves` are the terms that its profile may follow. Each part must gain its margin."""
    first = found.causal
    rows = found.seen & ~found.steps.starts
    if not rows.any():
        return old
    squares, design = first.square[rows], found.steps.design[rows]
    # A step's surprise is the less telling, the more of it the pseudo-observation had to guess.
    worth = 1 / (1 + found.reading.slack[rows] / first.foreseen[rows])
    freedom = _likeliest_degrees(squares, worth)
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
    of_R = old.of_R * mean / (1 + (mean - 1) * old.of_R)
    return Volatility(weights, profile, usual, freedom, swell, old.of_Q, of_R)


def mean_volatility(found: ColumnPass) -> float:
    """Over the values, but for what breaks add: those are no part of Q or R."""
    rows = found.seen & ~found.steps.starts
    scales = np.minimum(found.reading.scale, MOST_NEWS * found.causal.expected)[rows]
    return float(scales.mean()) * found.column.volatility.excess if rows.any() else 1.0


def rescaled(column: Column, factor: float) -> Column:
    """Scale the components that follow the volatility."""

    def scaled(state: State) -> State:
        return (
            state.scaled(factor) if state.keep < 1 else replace(state, noise=state.noise * factor)
        )

    return replace(column, states=tuple(scaled(s) if s.fast else s for s in column.states))


def _student(squares: np.ndarray, variances: np.ndarray | float, freedom: float) -> np.ndarray:
    constant = gammaln(freedom / 2 + 0.5) - gammaln(freedom / 2) - np.log(freedom) / 2
    return (
        constant
        - np.log(variances) / 2
        - (freedom + 1) / 2 * np.log1p(squares / variances / freedom)
    )


def _likeliest_degrees(squares: np.ndarray, worth: np.ndarray) -> float:
    def at_best_scale(freedom: float) -> float:
        scale = 1.0
        for _ in range(5):
            tamed = squares * (freedom + 1) / (freedom + squares / scale)
            scale = max(float(np.average(tamed, weights=worth)), 1e-12)
        margin = VOLATILITY_MARGIN * (freedom < STUDENT_DEGREES[-1])
        return float(worth @ _student(squares, scale, freedom)) - margin

    return max(STUDENT_DEGREES, key=at_best_scale)


# The blend's weights settle within so many rounds.
BLEND_ROUNDS = 20


# Of the long-run variance and of those, where the noise has never changed. It may yet.
STANDBY_WEIGHTS = (0.8, 0.0, 0.0, 0.0, 0.2)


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
    r = inputs.T @ (worth * (tamed / max(np.average(tamed, weights=worth), 1e-12) - 1)) / 2
    ridge = PROFILE_RIDGE * np.eye(len(waves))
    weights = weights + np.linalg.solve(gram + ridge, r - ridge @ weights).clip(-1, 1)
    if weights @ gram @ weights / 2 < VOLATILITY_MARGIN + len(waves):
        return {}
    return {str(term): float(weight) for term, weight in zip(waves, weights, strict=True)}

"""One column's own model, as plain values, and the linear system that it makes.

It is a structural time series model (Harvey 1989): a level, seasons and gains that drift, beside
linear lags and a stochastic volatility.
"""

from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchnpsem.kernels.de_jong import WIDTHS, Habits, System
from torchnpsem.ssm.measure import Measure

# Of x at a sequence's first step, as for the whole model.
FIRST_VARIANCE = 2.0
HIDDEN = -1


@dataclass(frozen=True)
class State:
    """One structural component. It is the changing part of the weight of one term."""

    name: str  # states of one name share what is learned of their noise
    term: int  # `HIDDEN` for one that only drives the state before it
    noise: float
    first: float  # its variance where a sequence begins
    keep: float = 1.0
    link: float = 0.0
    fast: bool = False  # whether its noise follows the volatility
    fixed: str = ""  # if it holds the weight's fixed part too, which a fit learns: that one's name
    most: float = 1e4  # what learning may raise its noise to

    def scaled(self, factor: float) -> "State":
        return replace(self, noise=self.noise * factor, first=self.first * factor)


# The degrees of freedom on offer. The last is a Gaussian.
STUDENT_DEGREES = (3.0, 4.0, 6.0, 10.0, 20.0, 1e6)


@dataclass(frozen=True)
class Volatility:
    """The factor on the variances: a profile, times a blend of running means, times a raise."""

    weights: list[float] = field(default_factory=lambda: [1.0] + [0.0] * len(WIDTHS))
    profile: dict[str, float] = field(default_factory=dict)  # its logarithm's weights, by term
    usual: float = 1.0
    freedom: float = STUDENT_DEGREES[-1]  # the degrees of freedom of the raise
    swell: float = 1.0  # its mean
    of_Q: bool = False  # whether Q follows it
    of_R: float = 0.0  # the share of R that does

    @property
    def is_on(self) -> bool:
        return bool(self.of_Q or self.of_R)

    @property
    def excess(self) -> float:
        """A Student weight gives a variance's harmonic mean. Its mean is this much more."""
        return (
            (self.freedom + 1) / (self.freedom - 1) if self.freedom < STUDENT_DEGREES[-1] else 1.0
        )

    @property
    def runs(self) -> bool:
        return any(self.weights[1:])

    def along(self, design: Array) -> Array:
        logs = design[:, [int(term) for term in self.profile]] @ np.array([*self.profile.values()])
        return self.usual * np.exp(logs)


@dataclass(frozen=True)
class Lags:
    """The linear model that stands in for m: x on its own past, and on the first terms."""

    slopes: list[float]  # oldest first
    direct: list[float]
    Q: float
    R: float
    persistence: float = 0.0  # the first steps of a sequence follow a first-order model
    spread: float = 1.0

    def within(self, order: int) -> tuple[Array, float]:
        """Return slopes (order,) and their Q: these, or if too many the first-order ones."""
        if len(self.slopes) <= order:
            return np.r_[np.zeros(order - len(self.slopes)), self.slopes], self.Q
        first = self.persistence
        return np.r_[np.zeros(order - 1), first], self.spread**2 * (1 - first**2)


class Tangent(NamedTuple):
    """m itself about a path, at the `steps` that it serves."""

    steps: Array  # (n,)
    slopes: Array  # (n, order)
    forcing: Array  # (n,)
    variances: Array  # (n,)
    R: float


@dataclass(frozen=True)
class Steps:
    """All that a column's model is told of some steps."""

    starts: Array  # (T,), bool
    design: Array  # (T, F): the terms
    values: Array  # (T,), in the user's units, NaN where missing
    offset: Array  # (T,): the fixed baseline, on the modelled scale
    beyond: Array | None = None  # see `Measure.intervals`
    known_R: Array | None = None
    tangent: Tangent | None = None
    done: int = 0  # the steps of the first sequence that came before these

    def rows(self, rows: slice | Array) -> "Steps":
        parts = self.starts, self.design, self.values, self.offset, self.beyond, self.known_R
        taken: list[Any] = [None if part is None else part[rows] for part in parts]
        return Steps(*taken)

    @property
    def places(self) -> Array:
        """Each step's number in its sequence."""
        times = np.arange(len(self.starts))
        return times - np.maximum.accumulate(np.where(self.starts, times, -self.done))


@dataclass(frozen=True)
class Drift:
    """The trend's share in a column's model: its components, and the lags beside them."""

    lags: Lags = field(default_factory=lambda: Lags([], [], 0.0, 0.0))
    states: tuple[State, ...] = ()  # those that move come first
    break_share: float = 0.0
    last: list[float] = field(default_factory=list)  # the components, where the fitted data end
    centre: float = 0.0  # the fixed baseline, where the state's has none for it

    @property
    def drifts(self) -> bool:
        return any(state.name == "level" for state in self.states)


@dataclass(frozen=True, kw_only=True)
class Column(Drift):
    """That, with the observation's share and the noise's."""

    measure: Measure
    volatility: Volatility = Volatility()

    @property
    def drift(self) -> Drift:
        return Drift(self.lags, self.states, self.break_share, self.last, self.centre)

    def noise_factor(self, scale: Array) -> Array:
        """Return the factors on R under a volatility. A count has no noise but its own."""
        return (1 + (scale - 1) * self.volatility.of_R) * (not self.measure.counts)

    def habits(self, steps: Steps) -> Habits:
        own = self.volatility
        weights, profile = np.array(own.weights), own.along(steps.design)
        return Habits(weights, profile, own.freedom, own.swell, self.break_share)

    def system(self, steps: Steps) -> System:
        lags, states, tangent = self.lags, self.states, steps.tangent

        def each(name: str, *more: float) -> Array:
            return np.array([*map(attrgetter(name), states), *more], float)

        order, terms = len(lags.slopes), each("term").astype(int)
        leading = steps.places < order
        width = order if tangent is None else max(order, tangent.slopes.shape[1])
        rows = np.zeros((2 + (0 if tangent is None else len(tangent.steps)), width))
        rows[0, -order:], rows[1, -1], which = lags.slopes, lags.persistence, leading.astype(int)
        forcing = steps.design[:, : len(lags.direct)] @ np.array(lags.direct) * ~leading
        variances, R = np.tile(each("noise", lags.Q), (len(leading), 1)), lags.R
        variances[leading, -1] = lags.spread**2 * (1 - lags.persistence**2)
        if tangent is not None:
            rows[2:, width - tangent.slopes.shape[1] :] = tangent.slopes
            which[tangent.steps], forcing[tangent.steps] = np.arange(2, len(rows)), tangent.forcing
            variances[tangent.steps, -1], R = tangent.variances, tangent.R
        carried = np.array([*(bool(state.fixed) for state in states), *[False] * width])
        first = each("first", FIRST_VARIANCE)
        variances[steps.starts] = np.where(carried[: len(first)], each("noise", 0.0), first)
        variances[0] = first if steps.starts[0] else variances[0]
        moving = max((i + 1 for i, s in enumerate(states) if s.keep != 1), default=0)
        moving = max([moving, *(i + 2 for i, s in enumerate(states) if s.link)])
        noise = np.full(len(leading), R) if steps.known_R is None else steps.known_R
        return System(
            np.ascontiguousarray(steps.design[:, terms] * (terms != HIDDEN)),
            each("keep")[:moving],
            each("link")[:moving],
            carried.astype(float),
            steps.starts,
            rows,
            which,
            forcing,
            variances,
            each("fast", self.volatility.of_Q),
            np.zeros(len(noise)) if self.measure.counts else noise,
            float(self.volatility.of_R),
            steps.done,
        )

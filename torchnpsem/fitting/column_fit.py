"""What stays fixed while one column's model is learned, and the updates that are its own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchnpsem.fitting.column_lags import LAG_MARGIN, SPLIT_MARGIN, LagFit, few_lags, without_white
from torchnpsem.model.structural import (
    MACKAY_PRIOR,
    Evidence,
    with_dispersion_learned,
    with_noise_learned,
)
from torchnpsem.model.volatility import with_volatility_learned
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.column import Column, Lags, Steps
from torchnpsem.ssm.measure import BoxCox
from torchnpsem.ssm.noise import FLOOR

# In steps. Lags that hardly revert would take the level's place, first of all early in the fit.
FIRST_REVERSION, LAST_REVERSION = 4.0, 32.0


@dataclass(frozen=True)
class Learner:
    steps: Steps  # with no fixed baseline: the components hold it
    order: int
    prunes_order: bool = False
    # The groups of the terms that drive x, the constant first.
    direct: list[int] = field(default_factory=lambda: [0])
    untested: Sequence[float] = ()  # the periods that entered untested
    waves: list[int] | None = (
        None  # the terms of the volatility's profile. None leaves it constant.
    )
    transforms: bool = False
    lone: bool = False  # whether it is the only column
    Q: float | None = None  # as held by the user
    R: float | None = None
    spacing: int = 1  # the steps between its values
    reversion: float = FIRST_REVERSION  # the steps within which the lags must revert
    prior: float = MACKAY_PRIOR  # see `Evidence`

    @property
    def free_R(self) -> bool:
        return self.R is None and self.steps.known_R is None

    def split_anew(self, column: Column) -> Column:
        """Try few lags in the place of many, and of all the states that revert, or the quickest."""
        found = self.forward(column).sharpened(1)
        keeps = np.array([state.keep for state in column.states])
        reversion = LAST_REVERSION if column.break_share and self.lone else None
        options = [(found.log_likelihoods.sum() - SPLIT_MARGIN, column)]
        for taken in (keeps < 1, keeps < np.exp(-1 / 8))[: 1 + (self.reversion > FIRST_REVERSION)]:
            other = replace(
                _without(column, taken), lags=few_lags(found, taken, reversion, self.spacing)
            )
            theirs = self.forward(other).log_likelihoods.sum()
            options.append((theirs - LAG_MARGIN * (len(options) - 1), other))
        best = max(options, key=lambda option: option[0])[1]
        lags = without_white(column.lags) if best is column and self.lone else None
        return best if lags is None else replace(column, lags=lags)

    def forward(self, column: Column) -> ColumnPass:
        return ColumnPass.forward(column, self.steps)

    def learned(self, column: Column, evidence: Evidence, rng: np.random.Generator) -> Column:
        """Update all but the components."""
        found, free_R = evidence.found, self.free_R and not column.measure.counts
        column = self._with_lags(
            with_noise_learned(column, evidence, self.Q is None, free_R), found, rng
        )
        column = replace(column, measure=with_dispersion_learned(column.measure, found))
        return column if self.waves is None else with_volatility_learned(column, found, self.waves)

    def handed_over(self, column: Column, rng: np.random.Generator) -> Column:
        """Let the lags take over the quick levels, which then come back only as far as needed."""
        quick = np.array([s.term <= 0 and s.keep < np.exp(-1 / self.order) for s in column.states])
        return _without(self._with_lags(column, self.forward(column), rng, quick), quick)

    def begun(self, offered: Column) -> Column:
        size = self.size(offered)
        lags = Lags([0.5], [], self.Q or 0.1 * size, self.R or 0.1 * size, 0.5, size**0.5)
        return replace(scaled(replace(offered, lags=lags), size), lags=lags)

    def size(self, column: Column) -> float:
        """Return the variance of its values on the modelled scale."""
        values = self.steps.values[~np.isnan(self.steps.values)]
        size = float(column.measure.stand_ins(values).var()) if len(values) else 0.0
        return size if size > FLOOR else 1.0

    def transformed(self, column: Column, power: float) -> Column:
        """Return it under another transform, if it may have one, with variances to suit."""
        if not self.transforms:
            return column
        old, values = column.measure.transform, self.steps.values[~np.isnan(self.steps.values)]
        # A logarithm would make the way up from a floor endless.
        power = max(power, 0.5 * column.measure.low.piled)
        transform = BoxCox(old.centre, old.spread)
        transform = transform if power == 1 else transform.with_power(power, values)
        other = replace(column, measure=replace(column.measure, transform=transform))
        return scaled(other, self.size(other) / self.size(column))

    def _with_lags(
        self,
        column: Column,
        found: ColumnPass,
        rng: np.random.Generator,
        taken: np.ndarray | None = None,
    ) -> Column:
        if (found.seen & (self.steps.places >= self.order)).sum() <= self.order:
            return column
        fit = LagFit.of(found, self.order, self.direct, rng, taken)
        lags = fit.lags(
            column.lags,
            self.reversion if column.break_share and self.lone else None,
            taken is not None,
        )
        return replace(column, lags=replace(lags, Q=self.Q or lags.Q))


# The share of their variance that the quick levels keep when the lags take them over.
LEFT_SHARE = 0.01


def _without(column: Column, taken: np.ndarray) -> Column:
    pairs = zip(column.states, taken, strict=True)
    return replace(column, states=tuple(s.scaled(LEFT_SHARE) if gone else s for s, gone in pairs))


def scaled(column: Column, factor: float) -> Column:
    lags = column.lags
    return replace(
        column,
        lags=replace(lags, Q=lags.Q * factor, R=lags.R * factor, spread=lags.spread * factor**0.5),
        states=tuple(state.scaled(factor) for state in column.states),
    )

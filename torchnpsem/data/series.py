"""Standardised observations on the device, with all sequences laid end to end.

Where a sequence starts, the state is drawn from the prior and forgets its predecessor. That one
rule lets every filter treat many sequences of any lengths as a single long one.

Shapes throughout the package: T steps, d state and p observed components, c covariate features,
S paths, N particles, B blocks of L steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnpsem.errors import InputError
from torchnpsem.io.containers import as_array
from torchnpsem.runtime import placed, precise

# The prior of a sequence's first state is N(0, PRIOR_VARIANCE I), in standardised units.
PRIOR_VARIANCE = 2.0


@dataclass(frozen=True)
class Series:
    values: Tensor  # (T, p), zero where missing
    observed: Tensor  # (T, p), bool
    starts: Tensor  # (T,), bool
    covariates: Tensor  # (T, c): standardised z_t, then its lagged differences
    raw_covariates: Tensor  # z_t in the user's units, for the user's own dynamics
    H: Tensor | None = None  # (T, p, d); None for the identity and for a function
    centres: Tensor | None = (
        None  # (T, p): what matrices H make of the mean state, taken off values
    )
    known_R: Tensor | None = None  # (T, p, p)
    weights: Tensor | None = None  # (T, p): each value's noise variance is divided by its weight
    # With lags or seasons, each sequence begins with `order` steps that only give it a history.
    lead_in: Tensor | None = None  # (T,), bool
    terms: Tensor | None = None  # (T, F): see `Terms`
    # With `times=`, a long interval has hidden steps, and each step has its own length.
    between: Tensor | None = None  # (T,), bool: the hidden ones
    spans: Tensor | None = None  # (T, 2): the time at which a step begins, and its length
    pace: Tensor | None = None  # (T, 1): the factor on Q's deviations for that length
    # What the columns' own models read: the values in the user's units, NaN where missing.
    measured: Tensor | None = None  # (T, p)
    beyond: Tensor | None = None  # (T, p): -1 where a value means "less than", 1 "more than"
    # What they make of it: see `Conditioning`. The volatility of Q is then in `pace`, (T, d).
    drift: Tensor | None = None  # (T, p): taken off the values
    noise_factor: Tensor | None = None  # (T, p): on R's variances
    # (T, p): a variance beside those, wherever `values` are the columns' pseudo-observations.
    slack: Tensor | None = None
    # Under a decoder: the states about which the values were turned into pseudo-observations. See
    # `ssm/laplace.py`.
    pivots: Tensor | None = None  # (T, d)

    def __len__(self) -> int:
        return len(self.values)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Series":
        return Series(**{name: change(part) for name, part in self.present().items()})

    def rows(self, steps: slice | Tensor | int | None) -> "Series":
        return self.map(lambda part: part[steps])

    def present(self) -> dict[str, Tensor]:
        return {name: part for name, part in vars(self).items() if part is not None}

    def in_float64(self) -> "Series":
        return self.map(
            lambda part: precise(part) if part.is_floating_point() else precise(part) > 0
        )

    @property
    def unpaired(self) -> Tensor:
        """The steps (T,) that m does not lead to."""
        return self.starts if self.lead_in is None else self.lead_in

    @property
    def scored(self) -> Tensor:
        """The steps (T,) that m leads to, and at which something is seen."""
        return ~self.unpaired & self.observed.any(1)

    @property
    def gappy(self) -> Tensor:
        """The values, with NaN where they are missing."""
        return self.values.where(self.observed, torch.nan)

    def sequences(self) -> list[slice]:
        return [*starmap(slice, pairwise([*self.starts.nonzero()[:, 0].tolist(), len(self)]))]

    def head(self, steps: int) -> "Series":
        return self.map(lambda part: part[:steps])

    def without_lead_in(self, values: Tensor, axis: int = 0) -> Tensor:
        """Keep the steps that are the user's rows: no lead-in, and none between two times."""
        added = self.between if self.lead_in is None else self.lead_in
        if added is None:
            return values
        return values.index_select(axis, (~added).nonzero()[:, 0].to(values.device))

    def with_steps_between(self, values: Tensor) -> Tensor:
        """Lay the user's rows (n, d) on the steps, with NaN between two times."""
        if self.between is None:
            return values
        rows = (~self.between).cumsum(0) - 1
        return values[rows].masked_fill(self.between.unsqueeze(1), torch.nan)

    def longest_gap(self) -> int:
        """Return the most steps in a row for which one column is missing."""
        counts = torch.arange(1, len(self) + 1, device=self.starts.device)
        seen = self.observed if self.lead_in is None else self.observed | self.lead_in[:, None]
        # A GPU scans any axis but the last one step at a time.
        return int((counts - (counts * seen.T).cummax(1).values).max())

    def at(self, times: Tensor) -> "Series":
        """Gather steps of any shape. Times out of range become empty one-step sequences."""
        inside = times.clamp(0, len(self) - 1)
        outside = inside != times
        taken = self.rows(inside)
        return replace(
            taken.without(outside.unsqueeze(-1)),
            starts=taken.starts | outside,
        )

    def stretch(self, steps: slice, order: int = 1) -> "Series":
        """Cut out consecutive steps as a series of their own. The first `order` lead it in."""
        taken = self.rows(steps)
        times = torch.arange(len(taken), device=self.starts.device)
        lead_in = None if taken.lead_in is None else taken.lead_in | (times < order)
        return replace(taken, starts=taken.starts | (times == 0), lead_in=lead_in)

    def stretches(self, spans: list[slice], order: int = 1) -> "Series":
        """Do so for several, which then lie end to end."""
        ranges = [range(len(self))[span] for span in spans]
        rows = np.concatenate([np.arange(own.start, own.stop) for own in ranges])
        taken, ends = (
            self.rows(torch.from_numpy(rows).to(self.starts.device)),
            accumulate(map(len, ranges)),
        )
        return taken.restarted([*starmap(slice, pairwise([0, *ends]))], order)

    def restarted(self, spans: list[slice], order: int) -> "Series":
        """Let a sequence begin at each of the `spans` too, as `stretch` does."""
        firsts = torch.tensor([span.start for span in spans], device=self.starts.device)
        leading = [step for span in spans for step in range(span.start, span.stop)[:order]]
        lead_in = (
            None
            if self.lead_in is None
            else self.lead_in.index_fill(0, firsts.new_tensor(leading), True)
        )
        return replace(self, starts=self.starts.index_fill(0, firsts, True), lead_in=lead_in)

    def without(self, hidden: Tensor) -> "Series":
        observed = self.observed & ~hidden
        return replace(self, observed=observed, values=self.values * observed)

    @staticmethod
    def join(parts: list["Series"]) -> "Series":
        return Series(
            **{
                name: torch.cat([getattr(part, name) for part in parts])
                for name in parts[0].present()
            }
        )


# An interval that passes a multiple of dt by less than this share of it has only been rounded.
ROUNDING = 0.05
# More hidden steps than this would not fit in memory, and mean that dt is in other units.
MOST_HIDDEN_STEPS = 2_000_000


class Times(NamedTuple):
    values: Tensor  # (T,), float64, on the CPU
    dt: float


def read_times(given: Any, lengths: list[int], dt: float | None) -> Times | None:
    """Read (T,) for all the sequences, or one array for each."""
    if given is None:
        return None
    if dt is None:
        raise InputError(
            "times= needs ODEDynamics, since other dynamics know only whole steps. For those, put "
            "the values on an even grid, with NaN where there are none."
        )
    first: Any = next(iter(given), 0) if np.iterable(given) else 0
    several = np.ndim(first) > 0 and len(given) == len(lengths)
    try:
        items = [as_array(item, "times") for item in (given if several else [given] * len(lengths))]
    except InputError as error:
        raise InputError(
            "times must be numbers in the unit of dt. From dates, take for example "
            '(dates - dates[0]) / pandas.Timedelta("1h").'
        ) from error
    for number, (item, length) in enumerate(zip(items, lengths, strict=True)):
        where = f" of sequence {number}" * (len(lengths) > 1)
        if item.shape not in ((length,), (length, 1)):
            raise InputError(
                f"times{where} have the shape {item.shape}, but {length} steps need them. Give "
                "one time for each row, and for several sequences one array each."
            )
        rises = np.diff(item.ravel(), prepend=-np.inf)
        if len(bad := np.flatnonzero(~((rises > 0) & np.isfinite(item.ravel())))):
            raise InputError(
                f"times must be finite and increase, but row {bad[0]}{where} has "
                f"{item.ravel()[bad[0]]:g}. Sort the rows, and merge those of equal times."
            )
    if (steps := sum(np.ptp(item) for item in items) / dt) > sum(lengths) + MOST_HIDDEN_STEPS:
        raise InputError(
            f"times span {steps:.3g} steps of dt={dt:g}, too many to integrate. Give both in the "
            "same unit, or cut the series into sequences at its long gaps."
        )
    return Times(torch.from_numpy(np.concatenate(items, axis=None, dtype=np.float64)), dt)


def at_times(series: Series, times: Times) -> Series:
    """Cut each interval into equal steps of at most dt. Its row's covariates hold through it."""
    ends, device = times.values, series.starts.device
    intervals = ends.diff(prepend=ends[:1]).masked_fill(series.starts.cpu(), times.dt)
    counts = (intervals / times.dt - ROUNDING).ceil().clamp_min(1).long()
    rows = torch.repeat_interleave(counts)
    left = counts.cumsum(0)[rows] - torch.arange(len(rows))  # 1 at a row's own step
    lengths = (intervals / counts)[rows]
    spans = torch.stack([ends[rows] - left * lengths, lengths], 1)
    between = (left > 1).to(device)
    return replace(
        series.map(lambda part: part[rows.to(device)]).without(between.unsqueeze(1)),
        between=between,
        spans=placed(spans, device, series.raw_covariates.dtype),
        pace=placed((lengths / times.dt).sqrt().unsqueeze(1), device, series.values.dtype),
    )

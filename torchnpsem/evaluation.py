"""How far to trust a result when there is no truth: hide observations, and predict them."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchnpsem.config import AUTO
from torchnpsem.core.ambient import insulated
from torchnpsem.core.runtime import host, resolve_seed
from torchnpsem.data.censoring import censored
from torchnpsem.data.clock import Clock
from torchnpsem.data.inputs import read_sequences
from torchnpsem.dynamics.linear import LinearDynamics
from torchnpsem.errors import FitWarning, InputError
from torchnpsem.model import NPSEM
from torchnpsem.results.evaluation import INTERPOLATION, LINEAR, OURS, SEASONAL, Evaluation
from torchnpsem.tables.clock import as_length, steps_in

# Gap lengths for data that have no gaps of their own.
STAND_IN_GAPS = (1, 3, 6, 12, 24)
# With fewer, the scores have no standard error to speak of.
FEWEST_STRETCHES = 4


@insulated
def evaluate(
    y: Any,
    covariates: Any = None,
    *,
    model: NPSEM | None = None,
    share: float = 0.15,
    iterations: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    transform: Callable[[np.ndarray], np.ndarray] | None = None,
    gap_lengths: Sequence[Any] | None = None,
) -> Evaluation:
    """Hide stretches of y shaped like its own gaps, fit on the rest, and score four methods.

    Args:
        y: (T,) or (T, p) with NaN where missing, or a list of sequences.
        covariates: (T, c), or a list of them.
        model: the configuration to try; a copy of it is fitted. None is `NPSEM()`.
        share: about how much of the observed data to hide.
        iterations: of the fit. None stops once Q and R have settled.
        seed: makes the hidden stretches and the fit repeatable.
        progress: whether to show the fit's bar.
        transform: an increasing function of values (..., p), such as exp, applied before scoring.
        gap_lengths: the gaps to try, not y's own: steps, or durations such as "6h".

    Returns:
        An `Evaluation`, with its `table`, `verdict` and `plot()`, and `by_length`.
    """
    if not 0 < share <= 0.5:
        raise InputError(f"share must lie above 0 and at most at 0.5, not {share!r}.")
    ours = NPSEM() if model is None else copy.deepcopy(model)
    if not ours.config.direct:
        raise InputError(
            "evaluate compares states with observations, so it needs H=None, and no decoder."
        )
    data, seed = read_sequences(y, "y"), resolve_seed(seed)
    values, rng = data.values.numpy(), np.random.default_rng(seed)
    ends = np.cumsum(data.lengths)
    lengths = {} if gap_lengths is None else _in_steps(gap_lengths, data.indexes)
    hidden, stretches = choose_stretches(np.isnan(values), ends, share, rng, lengths)
    if data.beyond is not None:  # A limit is no value to score against.
        hidden &= data.beyond.numpy() == 0
    parts = np.split(np.where(hidden, np.nan, values), ends[:-1])
    frames = [pd.DataFrame(*part, data.names) for part in zip(parts, data.indexes, strict=True)]
    if data.beyond is not None:
        sides = np.split(data.beyond.numpy(), ends[:-1])
        frames = [censored(f, side < 0, side > 0) for f, side in zip(frames, sides, strict=True)]
    given = frames if data.listed else frames[0]
    linear, seasonal = _linear_rival(ours, False), _linear_rival(ours, True)
    restore = transform or np.asarray
    estimates, bands = {}, {}
    for name, candidate, count in (
        (OURS, ours, iterations),
        (LINEAR, linear, 0),
        (SEASONAL, seasonal, 0),
    ):
        with warnings.catch_warnings():
            if name != OURS:
                warnings.simplefilter("ignore", FitWarning)
            shown = progress and name == OURS
            candidate.fit(given, covariates, iterations=count, seed=seed, progress=shown)
            found = candidate.smooth(given, covariates, seed=seed)
        found = found if data.listed else [found]
        samples = torch.cat([part.samples for part in found], 1).cpu()
        estimates[name] = restore(samples.numpy()).mean(0)
        pairs = zip(*(part.interval(observed=True) for part in found), strict=True)
        bounds = [np.where(hidden, host(torch.cat(side)), np.nan) for side in pairs]
        bands[name] = restore(bounds[0]), restore(bounds[1])
    lines = [pd.DataFrame(restore(part)).interpolate(limit_direction="both") for part in parts]
    estimates[INTERPOLATION] = pd.concat(lines).to_numpy()
    names = data.names or [f"x{column}" for column in range(data.width)]
    indexes = [index for index in data.indexes if index is not None]
    index = indexes[0].append(indexes[1:]) if len(indexes) == len(parts) else None
    return Evaluation(
        pd.DataFrame(restore(values), index, names), hidden, stretches, estimates, bands, lengths
    )


def _in_steps(given: Any, indexes: list[pd.Index | None]) -> dict[str, int]:
    clock, lengths = Clock.of(indexes), {}
    seconds = clock and (86400 * clock.step if clock.kind == "business days" else clock.seconds)
    for length in given if np.ndim(given) else [given]:
        steps = steps_in(as_length(length), "--gap-lengths", seconds)
        if round(steps) < 1:
            raise InputError(f"--gap-lengths {length} is shorter than a step. Give longer ones.")
        lengths[str(length)] = round(steps)
    return lengths


def _linear_rival(ours: NPSEM, remembers: bool) -> NPSEM:
    """A rival with memory is told whatever npSEM is told, and finds the rest in the same way."""
    config = ours.config
    Q = AUTO if config.local_Q or "Q" in config.left_out else config.Q
    structure: dict[str, Any] = {
        "order": AUTO if config.order == 1 else config.order,
        "seasons": config.seasons or AUTO,
        "bounds": config.bounds,
    }
    options: dict[str, Any] = {"Q": Q, "R": config.R, "covariate_lags": config.covariate_lags}
    return NPSEM(LinearDynamics(), **options, **(structure if remembers else {})).to(ours.device)


def choose_stretches(
    missing: np.ndarray,
    ends: np.ndarray,
    share: float,
    rng: np.random.Generator,
    lengths: dict[str, int] | None = None,
) -> tuple[np.ndarray, list[slice]]:
    """Copy real gaps, with their lengths and columns, to places that have values on both sides.

    With `lengths`, hide all the columns for so many steps, and as many values at each length.
    """
    steps, width = missing.shape
    hidden, taken, stretches = np.zeros_like(missing), np.zeros(steps, bool), list[slice]()
    longest, budget = max(int(share * steps / FEWEST_STRETCHES / 2), 1), share * (~missing).sum()

    def hide(shapes: list[tuple[int, np.ndarray]], left: float, fewest: int) -> int:
        count = 0
        for start in rng.permutation(np.flatnonzero(~missing.all(1))):
            length, columns = shapes[rng.integers(len(shapes))]
            stretch, end = slice(start, start + length), ends[np.searchsorted(ends, start, "right")]
            first = ends[ends <= start].max(initial=0)
            newly = ~missing[stretch] & columns
            if start == first or stretch.stop >= end or taken[stretch].any() or not newly.any():
                continue
            # Beside a real gap, one of a stated length would be longer.
            if lengths and missing[[start - 1, stretch.stop]].all(1).any():
                continue
            # Interpolation needs a value that stays, in each hidden column of this sequence.
            before = slice(max(first, start - 10 * longest), start)
            if not (~missing[before] & ~hidden[before]).any(0)[columns].all():
                continue
            hidden[stretch], taken[start - 1 : stretch.stop + 1] = newly, True
            stretches.append(stretch)
            left, count = left - newly.sum(), count + 1
            if left <= 0 and count >= fewest:
                break
        return count

    distinct = {length: name for name, length in (lengths or {}).items()}
    for length, name in sorted(distinct.items(), reverse=True):
        count = hide([(length, np.ones(width, bool))], budget / len(distinct), FEWEST_STRETCHES)
        if count < FEWEST_STRETCHES or 2 * hidden.sum() > (~missing).sum():
            raise InputError(
                f"The series has no room to hide {FEWEST_STRETCHES} gaps of {name} between its "
                "values. Give shorter --gap-lengths, or fewer."
            )
    if not lengths and hide(_own_gaps(missing, longest, rng), budget, 0) < FEWEST_STRETCHES:
        raise InputError(
            f"The series is too short to hide {FEWEST_STRETCHES} stretches of it. Evaluate on "
            "at least 50 observed steps, or raise `share`."
        )
    return hidden, sorted(stretches, key=lambda stretch: stretch.start)


def _own_gaps(
    missing: np.ndarray, longest: int, rng: np.random.Generator
) -> list[tuple[int, np.ndarray]]:
    (steps, width), shapes = missing.shape, list[tuple[int, Any]]()
    for column in missing.T:
        edges = np.flatnonzero(np.diff(column, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges[rng.permutation(len(edges))[:1000]]:
            if start > 0 and stop < steps:
                shapes.append((min(stop - start, longest), missing[start:stop].all(0)))
    return shapes or [(min(length, longest), np.ones(width, bool)) for length in STAND_IN_GAPS]

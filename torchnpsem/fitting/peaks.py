"""Finding the seasons: peaks in the spectrum that a model with many lags cannot do without.

The search runs on the host, on a `Sample` of the series.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import median_filter

from torchnpsem.dynamics.evidence import Regression
from torchnpsem.model.linear import spread_stretches
from torchnpsem.model.phases import Whitener
from torchnpsem.ssm.dynamics import histories
from torchnpsem.ssm.terms import Terms

# A column is coarser than the steps unless this share of its values follow one another closely.
CLOSE_SHARE = 0.1


@dataclass(frozen=True)
class Sample:
    values: np.ndarray  # (n, d), NaN where missing
    variances: np.ndarray | None  # (n, d): of their noise, where that is known
    positions: np.ndarray  # (n,): the steps' places in time
    sequences: np.ndarray  # (n,): numbers the unbroken runs
    driven: np.ndarray  # (n, G): the terms up to the trend
    steps: np.ndarray  # (n,): their numbers in the series

    def __len__(self) -> int:
        return len(self.values)

    def rows(self, chosen: np.ndarray) -> "Sample":
        breaks = (np.diff(chosen) != 1) | (np.diff(self.sequences[chosen]) != 0)
        parts = {name: part[chosen] for name, part in vars(self).items() if part is not None}
        return replace(self, **(parts | {"sequences": np.r_[0, breaks.cumsum()]}))

    def shortened(self, most: int, stretches: int) -> "Sample":
        spans = spread_stretches(~np.isnan(self.values), most, stretches)
        return self.rows(np.r_[tuple(spans)])

    @property
    def starts(self) -> np.ndarray:
        return self.depth == 0

    @property
    def depth(self) -> np.ndarray:
        """Each step's number in its run."""
        return np.arange(len(self)) - np.searchsorted(self.sequences, self.sequences)

    @property
    def longest(self) -> int:
        return int(np.bincount(self.sequences).max())

    @property
    def span(self) -> float:
        """The steps from the first observed value to the last."""
        return float(np.ptp(self.positions[~np.isnan(self.values).all(1)])) + 1

    def spacing(self, column: int) -> int:
        """Return how many steps apart a column is observed.

        A cycle of under two spacings looks just like a slower one, which is the one to believe.
        """
        apart = np.diff(np.flatnonzero(~np.isnan(self.values[:, column])))
        return int(np.quantile(apart, CLOSE_SHARE)) if len(apart) else 1

    def design(self, terms: Terms) -> np.ndarray:
        return np.c_[self.driven, terms.of_time(torch.from_numpy(self.positions)).numpy()]

    def whitener(self, column: int, rest: np.ndarray) -> Whitener:
        """Whiten one column, by the persistence of what is left of it, `rest` (n,)."""
        seen = ~np.isnan(self.values[:, column])
        steps, left = np.flatnonzero(seen), rest[seen]
        spacing = np.diff(steps) if len(steps) > 1 else np.ones(1)
        pairs = spacing == np.sort(spacing)[len(spacing) // 2]
        product = (left[1:] * left[:-1] * pairs[: len(left) - 1]).sum()
        scale = ((left[1:] ** 2 + left[:-1] ** 2) * pairs[: len(left) - 1]).sum() / 2 + 1e-30
        persistence = np.clip(product / scale, 0, 1 - 1 / (len(self) + 1)) ** (
            1 / spacing[pairs][0]
        )
        return Whitener(seen, np.arange(len(self)), self.sequences, persistence)


def lagged(values: np.ndarray, order: int) -> np.ndarray:
    """Return the histories (n, order d) of values (n, d)."""
    return histories(torch.from_numpy(np.ascontiguousarray(values)), order).numpy()


@dataclass(frozen=True)
class Cycles:
    periods: list[float]  # what the user is told of, strongest first
    frequencies: list[float]  # the peaks that serve them, harmonics included
    drifting: tuple[float, ...] = ()  # the strongest cycle, if it is no season


# Each peak has its own ridge, so a needless harmonic costs only time.
MOST_PEAKS, MOST_HARMONICS, FOUND_HARMONICS = 60, 12, 8


def asked_for(periods: list[float], span: float) -> Cycles:
    count = min(max(MOST_PEAKS // max(len(periods), 1), 1), MOST_HARMONICS)
    peaks = [1 / period for period in periods]
    harmonics = [k / period for k in range(2, count + 1) for period in periods]
    return Cycles(periods, _apart(list(dict.fromkeys(peaks)), harmonics, span))


# The transform of a longer span outgrows the memory budget.
LONGEST_SEARCHED_SPAN = 2**21
# Chance seldom puts two peaks on the first few harmonics of one such period.
FEWEST_FAMILY_PEAKS, FAMILY_HARMONICS = 2, 4
STEPS_IN_A_DAY = (24.0, 48.0, 96.0, 144.0, 288.0, 1440.0)
# A week is tested as one group of peaks, and needs this many standard deviations.
WEEKLY_HARMONICS, WEEKLY_GAIN = 27, 3.0


def find_seasons(sample: Sample, calendar: list[float]) -> Cycles:
    """`calendar` are periods, besides whole numbers, that a peak is likely to have exactly."""
    span = sample.span
    if span > LONGEST_SEARCHED_SPAN:
        longest = np.bincount(sample.sequences).argmax()
        return find_seasons(sample.rows(np.flatnonzero(sample.sequences == longest)), calendar)
    search = _Search(sample)
    peaks, heights = search.peaks()
    if not len(peaks):
        return Cycles([], [])
    sizes = search.sizes(peaks)
    strongest = int(sizes.argmax())
    kept = _needed(sample, search, peaks)
    anchored = kept & _anchored(sample, search, peaks, kept, calendar)
    parent, family = _calendar_family(peaks, kept, span, calendar)
    family &= family.sum() >= FEWEST_FAMILY_PEAKS
    kept = anchored | family
    # A cycle does not drift if its harmonics hold. Beside the strongest, chance can give it a few.
    for place, held in enumerate(kept & (sizes < sizes[:, None])):
        count = sum(_is_harmonic(peak, 1 / peaks[place], span) for peak in peaks[held])
        kept[place] |= count >= (1 if place == strongest else FAMILY_HARMONICS)
    drifting = () if kept[strongest] else (float(1 / peaks[strongest]),)
    if not kept.any():
        return Cycles([], [], drifting)
    order = np.argsort(-search.sizes(peaks[kept]))
    peaks, heights = peaks[kept][order], heights[kept][order]
    if family[np.flatnonzero(kept)[order[0]]]:
        peaks, heights = np.r_[1 / parent, peaks], np.r_[np.inf, heights]
    periods, found = _snapped(peaks, heights, span, calendar)
    harmonics = [k / period for k in range(2, FOUND_HARMONICS + 1) for period in periods[:1]]
    found = _apart(found, harmonics, span)
    # What people do by the day, they also do by the week.
    for day in (period for period in periods[:2] if period in STEPS_IN_A_DAY):
        week = _apart(found, [k / (7 * day) for k in range(1, WEEKLY_HARMONICS + 1)], span)
        added = np.arange(len(week)) >= len(found)
        if span >= 28 * day and _group_gain(sample, search, np.array(week), added) > WEEKLY_GAIN:
            weekly = [period for period in periods if not _is_harmonic(1 / period, 7 * day, span)]
            return Cycles([day, 7 * day, *weekly], week, drifting)
    return Cycles(periods, found, drifting)


def _waves(positions: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.outer(positions, peaks)
    return np.stack([np.sin(angles), np.cos(angles)], -1).reshape(len(positions), -1)


# Noise passes log(frequencies) by this much in about one series of a hundred.
PEAK_MARGIN = 7.0
# The local median of so many bins is steady, and still follows a red spectrum.
FLOOR_BINS = 61
# A cycle that is seen fewer times cannot be told from a wandering level.
FEWEST_CYCLES = 2.5
# In cycles per span. Closer peaks cannot be told apart.
CLOSEST_PEAKS = 0.7
# Enough for the tides. Peaks that are far apart are taken several at a time.
MOST_FOUND_PEAKS, STEPS_PER_PEAK, PEAKS_PER_ROUND = 30, 12, 4


class _Search:
    """Least squares on each whitened column, beside a trend and the covariates."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.span = sample, sample.span
        self.times = sample.positions - sample.positions.mean()
        self.base = np.c_[sample.driven, self.times / self.span]
        self.filters = []
        for column, values in enumerate(sample.values.T):
            seen = ~np.isnan(values)
            rest = values - self.base @ _solved(self.base[seen], values[seen])
            self.filters.append(sample.whitener(column, rest))
        self.targets = [f(y) for f, y in zip(self.filters, sample.values.T, strict=True)]
        self.cells = (sample.positions - sample.positions.min()).round().astype(int)
        self.length = next_fast_len(4 * int(self.cells.max() + 1), real=True)

    def fits(self, peaks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield for each column the whitened design, its weights, and the residuals."""
        design = np.c_[self.base, _waves(self.times, peaks)]
        for whiten, target in zip(self.filters, self.targets, strict=True):
            whitened = whiten(design)
            weights = _solved(whitened, target)
            yield whitened, weights, target - whitened @ weights

    def sizes(self, peaks: np.ndarray) -> np.ndarray:
        """Return mean squares. At a period of two steps, the weights alone could be any size."""
        first, waves = self.base.shape[1], _waves(self.times, peaks)
        parts = (waves * weights[first:] for _, weights, _ in self.fits(peaks))
        return np.sum([((p[:, ::2] + p[:, 1::2]) ** 2).mean(0) for p in parts], 0)

    def peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies, and how far each stood above the local median when it was taken."""
        peaks, heights = np.zeros(0), np.zeros(0)
        count = min(len(self.sample), self.span)
        threshold = np.log(self.span * len(self.filters)) + PEAK_MARGIN
        while len(peaks) < min(MOST_FOUND_PEAKS, count // STEPS_PER_PEAK):
            grid, height = self._heights(peaks, count)
            for peak in peaks:
                height[abs(grid - peak) < CLOSEST_PEAKS / self.span] = 0
            least = max(threshold, height.max() / 3)
            if height.max() < threshold:
                break
            for _ in range(PEAKS_PER_ROUND):
                if height[top := height.argmax()] >= least:
                    peaks, heights = np.r_[peaks, grid[top]], np.r_[heights, height[top]]
                    height[abs(grid - grid[top]) < 20 / count] = 0
            peaks = self._refined(peaks)
        return self._refined(peaks) if len(peaks) else peaks, heights

    def _heights(self, peaks: np.ndarray, count: float) -> tuple[np.ndarray, np.ndarray]:
        cells, length = self.cells, self.length
        grid, stride = np.arange(length // 2 + 1) / length, max(int(length / count), 1)
        height = np.zeros(len(grid))
        for column, (_, _, left) in enumerate(self.fits(peaks)):
            whiten = self.filters[column]
            power = abs(rfft(np.bincount(cells[whiten.rows], left), length)) ** 2
            floor = median_filter(power[::stride], FLOOR_BINS, mode="mirror") / np.log(2)
            floor = floor + 1e-10 * (whiten.gain**2).sum()
            power *= grid * self.sample.spacing(column) <= 0.5
            height = np.maximum(height, power / floor.repeat(stride)[: len(power)])
        # Of peaks that stand about as high, the slower one is taken first.
        return grid, height * (grid * self.span >= FEWEST_CYCLES) * (1 - 0.1 * grid)

    def _refined(self, peaks: np.ndarray) -> np.ndarray:
        """Take a Gauss-Newton step on all the frequencies together."""
        first, waves = self.base.shape[1], _waves(self.times, peaks)
        gram, gradient = np.zeros((len(peaks), len(peaks))), np.zeros(len(peaks))
        for whiten, (design, weights, left) in zip(self.filters, self.fits(peaks), strict=True):
            slopes = waves[:, 1::2] * weights[first::2] - waves[:, ::2] * weights[first + 1 :: 2]
            slopes = whiten(slopes * (2 * np.pi * self.times / self.span)[:, None])
            slopes = slopes - design @ _solved(design, slopes)
            noise = (left**2).sum() / max(len(left), 1) + 1e-20
            gram, gradient = gram + slopes.T @ slopes / noise, gradient + slopes.T @ left / noise
        moves = np.linalg.solve(gram + 25 * np.eye(len(peaks)), gradient)
        return (peaks + moves.clip(-0.3, 0.3) / self.span).clip(1 / self.span, 0.5)


def _solved(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    gram = design.T @ design
    ridges = 1e-9 * gram.diagonal() + 1e-12 * gram.trace() + 1e-30
    return np.linalg.solve(gram + np.diag(ridges), design.T @ target)


# The memory that a peak must hold its own against.
TESTED_ORDER = 32


def _beside_lags(
    sample: Sample, search: _Search, peaks: np.ndarray, reach: int = 0
) -> list[Regression]:
    """Regress each column on the peaks, then on the rest: the base and a long past of its own."""
    regressions: list[Regression] = []
    waves, steps = _waves(search.times, peaks), np.arange(len(sample))
    depth = sample.depth
    for column, (_, weights, _) in enumerate(search.fits(peaks)):
        values, spacing = sample.values[:, column], sample.spacing(column)
        seen, fitted = ~np.isnan(values), np.c_[search.base, waves] @ weights
        if seen.sum() < 2:
            continue
        order, far = min(TESTED_ORDER, len(sample) // 20 // spacing), reach // spacing
        rows = seen & (depth >= min(max(order, far) * spacing, np.median(depth)))
        clean = rows & _spaced_lags(seen, 4, spacing).all(1)
        if clean.sum() > rows.sum() / 3:
            rows, rest = clean, np.interp(steps, steps[seen], (values - fitted)[seen])
        else:  # Interpolated lags would give away the value to be predicted.
            rest = np.nan_to_num(values - fitted)[np.maximum.accumulate(steps * seen)]
        filled = fitted + rest
        design = np.c_[waves, search.base, _spaced_lags(filled, max(order, 1), spacing)]
        if far > order:
            design = np.c_[design, _spaced_lags(filled, far, spacing)[:, : far - order : 2]]
        regressions.append(Regression.of(np.c_[design, values][rows]))
    return regressions


def _spaced_lags(values: np.ndarray, count: int, spacing: int) -> np.ndarray:
    return lagged(values[:, None], count * spacing)[:, ::spacing]


def _gains(regressions: list[Regression], kept: np.ndarray, sets: list[np.ndarray]) -> np.ndarray:
    """Return the log-likelihood that each set of the `kept` peaks adds, beyond what chance adds."""
    gains, places = np.zeros(len(sets)), kept.cumsum() - 1
    for whole in regressions:
        regression = whole.only(
            np.r_[kept.repeat(2), np.ones(len(whole.cross) - 2 * len(kept), bool)]
        )
        found = regression.solved(1e-9)
        weights, covariance = found.weights.numpy(), found.covariance.numpy()
        noise = float(regression.left(found.weights)) / max(regression.count - len(weights), 1)
        for number, members in enumerate(sets):
            at = (2 * places[members, None] + [0, 1]).ravel()
            square = weights[at] @ np.linalg.solve(covariance[np.ix_(at, at)], weights[at])
            gains[number] += square / noise / 2 - len(members)
    return gains


def _needed(sample: Sample, search: _Search, peaks: np.ndarray) -> np.ndarray:
    """A drifting cycle shows as several peaks, but a long memory predicts it as well as they do."""
    regressions, kept = _beside_lags(sample, search, peaks), np.ones(len(peaks), bool)
    while kept.any():
        gains = _gains(regressions, kept, list(np.flatnonzero(kept)[:, None]))
        if gains.min() > np.log(len(sample)) - 1:
            break
        kept[np.flatnonzero(kept)[gains.argmin()]] = False
    return kept


# The best peak of a drifting cycle gains up to log(steps) by chance. The tides lie this close.
ANCHOR_MARGIN, CLUSTER_WIDTH = 4.0, 0.15
# A calendar period is known beforehand, so it needs less.
CALENDAR_CREDIT = 2.0
# In cycles per span: a peak this near is on a calendar period. Days in a week, months in a year.
ON_CALENDAR, CALENDAR_STEPS = 0.2, (7.0, 12.0)
# Ridges make needless lags harmless, but a sweep costs the square of order x d.
USUAL_ORDER, WIDEST_HISTORY, LONGEST_RECALLED_PERIOD = 32, 160, 150


def _anchored(
    sample: Sample, search: _Search, peaks: np.ndarray, kept: np.ndarray, calendar: list[float]
) -> np.ndarray:
    """A cluster of peaks can mimic any drift, so one of them must hold its own alone."""
    if not kept.any():
        return kept
    periods = 1 / peaks[kept]
    reach = min(1.5 * periods[periods < LONGEST_RECALLED_PERIOD].max(initial=0), len(sample) / 10)
    regressions, anchors = _beside_lags(sample, search, peaks, int(reach)), []
    for place in np.flatnonzero(kept):
        gain = _gains(regressions, np.arange(len(peaks)) == place, [np.array([place])])[0]
        multiples = np.outer(np.arange(1, 4), 1 / np.array([*calendar, *CALENDAR_STEPS]))
        usual = abs(multiples - peaks[place]).min() < ON_CALENDAR / search.span
        if gain > np.log(len(sample)) + (-CALENDAR_CREDIT if usual else ANCHOR_MARGIN):
            anchors.append(peaks[place])
    ratios = peaks[:, None] / np.array(anchors)
    return (abs(ratios - ratios.round().clip(1)) < CLUSTER_WIDTH).any(1)


def _calendar_family(
    peaks: np.ndarray, kept: np.ndarray, span: float, calendar: list[float]
) -> tuple[float, np.ndarray]:
    """Return the calendar period with the most peaks among its first harmonics, and those peaks.

    Lags predict a daily cycle that grows and fades as well as a peak does. But no drifting
    cycle puts several sharp peaks on the calendar.
    """
    periods = np.sort([*calendar, *CALENDAR_STEPS])[:, None]
    nearest = (peaks * periods).round().clip(1, FAMILY_HARMONICS)
    members = kept & (abs(peaks - nearest / periods) < ON_CALENDAR / span)
    members &= periods * FEWEST_CYCLES <= span
    best = members.sum(1).argmax()
    return float(periods[best, 0]), members[best]


def _group_gain(sample: Sample, search: _Search, peaks: np.ndarray, group: np.ndarray) -> float:
    regressions = _beside_lags(sample, search, peaks)
    gain = _gains(regressions, np.ones(len(peaks), bool), [np.flatnonzero(group)])[0]
    return gain / np.sqrt(max(group.sum() * len(regressions), 1))


# In cycles per span. However sharp a peak, a calendar period this near is the likelier truth.
LEAST_SNAP = 0.1


def _snapped(
    peaks: np.ndarray, heights: np.ndarray, span: float, calendar: list[float]
) -> tuple[list[float], list[float]]:
    """Move peaks onto the periods that they match: a small error is a large one a year later."""
    periods: list[float] = []
    found: list[float] = []
    for peak, height in zip(peaks.tolist(), heights.tolist(), strict=True):
        reach = max(1.5 / height**0.5, LEAST_SNAP) / span
        parents = [period for period in periods if _is_harmonic(peak, period, span)]
        if parents:
            found = _apart(found, [round(peak * parents[0]) / parents[0]], span)
            continue
        # Only where whole numbers lie far apart is it no accident to be near one.
        whole = [float(round(1 / peak))] * (peak**2 > 4 * reach)
        near = [period for period in (*calendar, *whole) if abs(1 / period - peak) < reach]
        periods.append(near[0] if near else 1 / peak)
        found = _apart(found, [1 / periods[-1]], span)
    return periods, found


def _is_harmonic(peak: float, period: float, span: float) -> bool:
    multiple = round(peak * period)
    return 1 <= multiple <= WEEKLY_HARMONICS and abs(peak - multiple / period) < 0.3 / span


def _apart(peaks: list[float], more: list[float], span: float) -> list[float]:
    """Add those of `more` that can be seen, and told from the others."""
    peaks = list(peaks)
    for peak in more:
        if peak <= 0.5 and all(abs(peak - other) > 0.3 / span for other in peaks):
            peaks.append(peak)
    return peaks

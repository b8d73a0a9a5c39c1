"""Gaps that come on a beat give each line of a spectrum twins, a beat's frequency away."""

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import maximum_filter1d

from torchnpsem.fitting.starts.tuning import LONGEST_BEAT, MOST_BEATS, TWIN_SHARE


class Twins:
    """Of a column observed at the steps `cells`, in a transform of `length`."""

    def __init__(self, cells: np.ndarray, length: int) -> None:
        self.cells, self.length = cells, length
        window = abs(rfft(np.bincount(cells), length)) / max(len(cells), 1)
        beats = np.flatnonzero(window >= maximum_filter1d(window, 3).clip(TWIN_SHARE))
        beats = beats[beats * LONGEST_BEAT > length]
        self.beats = beats[np.argsort(-window[beats])[:MOST_BEATS]]

    def outshone(self, values: np.ndarray) -> np.ndarray:
        """Mark the frequencies at which a twin is stronger. Whitening `values` would level them."""
        bins = np.arange(self.length // 2 + 1)
        marked = np.zeros(len(bins), bool)
        if not len(self.beats):
            return marked
        heights = abs(rfft(np.bincount(self.cells, values), self.length))
        for beat in self.beats:
            for twin in (abs(bins - beat), np.minimum(bins + beat, self.length - bins - beat)):
                # An exact twin ties, and then the slower one stands.
                marked |= heights[twin] > heights * np.where(twin < bins, 0.95, 1.05)
        return marked

"""Gaps that come on a beat give each line of a spectrum twins, a beat's frequency away."""

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import maximum_filter1d

from torchnpsem.fitting.memory.tuning import LONGEST_BEAT, MOST_BEATS, TWIN_SHARE


def outshone(cells: np.ndarray, values: np.ndarray, length: int) -> np.ndarray:
    """Mark the frequencies of a transform of `length` at which a twin is stronger.

    `values` are observed at the steps `cells`, and not whitened: that would level the twins.
    """
    window = abs(rfft(np.bincount(cells), length)) / max(len(cells), 1)
    beats = np.flatnonzero(window >= maximum_filter1d(window, 3).clip(TWIN_SHARE))
    beats = beats[beats * LONGEST_BEAT > length]
    marked, bins = np.zeros(len(window), bool), np.arange(len(window))
    if len(beats):
        heights = abs(rfft(np.bincount(cells, values), length))
        for beat in beats[np.argsort(-window[beats])[:MOST_BEATS]]:
            for twin in (abs(bins - beat), np.minimum(bins + beat, length - bins - beat)):
                # An exact twin ties, and then the slower one stands.
                marked |= heights[twin] > heights * np.where(twin < bins, 0.95, 1.05)
    return marked

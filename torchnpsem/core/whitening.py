"""Taking the persistence out of one gappy column, so that least squares weighs it rightly."""

import numpy as np


class Whitener:
    """Maps values (n, ...) to the innovations of a first-order model, at the rows that are `seen`.

    `steps` (n,) are the rows' times, and `sequences` (n,) number the runs that are independent.
    """

    def __init__(
        self,
        seen: np.ndarray,
        steps: np.ndarray,
        sequences: np.ndarray,
        persistence: float,
        spread: float = 1.0,
    ) -> None:
        self.rows, self.persistence = np.flatnonzero(seen), persistence
        self.decay = np.zeros(len(self.rows))
        same = np.diff(sequences[self.rows]) == 0
        self.decay[1:] = same * persistence ** np.where(same, np.diff(steps[self.rows]), 1)
        self.gain = 1 / (spread * np.sqrt(1 - self.decay**2))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        taken = values[self.rows].T
        return ((taken - self.decay * np.roll(taken, 1, -1)) * self.gain).T

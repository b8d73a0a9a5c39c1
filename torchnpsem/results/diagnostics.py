"""Whether standardised one-step errors look as they must under a right model."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAGS = 24
# A long series shows any small flaw, so a doubt must be both beyond chance and this large.
CHANCE, LEAST_CORRELATION, WIDEST_SPREAD, LARGEST_BIAS, MOST_FAR_SHARE = (
    1e-3,
    0.12,
    1.25,
    0.2,
    0.005,
)
FEWEST_ERRORS, FAR_ERROR = 30, 4.0


def more_memory(exhausted: Collection[str]) -> str:
    if "order" in exhausted:
        return "If you know of a period that it has not found, give it in `seasons`."
    return "Try a higher `order`, or `seasons`."


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Checks of a model's one-step errors.

    Attributes:
        errors: (T, p), in standard deviations, with NaN where missing.
        names: of the columns.
        exhausted: the remedies that the model has used up, of "order", "tails" and "logarithm".
    """

    errors: np.ndarray
    names: list[str]
    exhausted: Collection[str] = field(default=(), kw_only=True)

    def __repr__(self) -> str:
        return "\n".join(self.doubts) or "The one-step errors show nothing against the model."

    @property
    def correlations(self) -> np.ndarray:
        """Of each column with its own past, (lags, p), from lag 1."""
        return self._lagged()[0]

    @property
    def passed(self) -> bool:
        return not self.doubts

    @cached_property
    def doubts(self) -> list[str]:
        found, (correlations, pairs) = [], self._lagged()
        for name, errors, own, counts in zip(
            self.names, self.errors.T, correlations.T, pairs.T, strict=True
        ):
            if len(errors := errors[~np.isnan(errors)]) < FEWEST_ERRORS:
                continue
            lag, spread, unit = (
                int(abs(own * counts**0.5).argmax()),
                errors.std(),
                len(errors) ** -0.5,
            )
            if chdtrc(LAGS, counts @ own**2) < CHANCE and abs(own[lag]) > LEAST_CORRELATION:
                found.append(
                    f"The errors of {name!r} are correlated, by {own[lag]:.2f} at lag {lag + 1}: "
                    f"the model misses some memory or a season. {more_memory(self.exhausted)}"
                )
            if abs(np.log(spread + 1e-9)) > max(np.log(WIDEST_SPREAD), 3 * unit):
                found.append(
                    f"The errors of {name!r} are {spread:.2f} times as large as the model expects, "
                    f"so its bands are too {'narrow' if spread > 1 else 'wide'}."
                )
            if abs(errors.mean()) > max(LARGEST_BIAS, 4 * unit):
                found.append(
                    f"The predictions of {name!r} are too {'low' if errors.mean() > 0 else 'high'} "
                    "on average."
                )
            if (far := (abs(errors) > FAR_ERROR).sum()) > 3 + MOST_FAR_SHARE * len(errors):
                remedies = {"tails": "Student tails", "logarithm": "a logarithm"}
                left = [words for key, words in remedies.items() if key not in self.exhausted]
                found.append(
                    f"{far} values of {name!r} lie too far out for the model's noise."
                    + f" Try {', or '.join(left)}." * bool(left)
                )
        return found

    def plot(self) -> "Figure":
        """Return a figure of the errors, their correlation and their quantiles."""
        from torchnpsem.plots.diagnostics import diagnostics_figure

        return diagnostics_figure(self.errors, self.correlations, self.names, len(self.doubts))

    def _lagged(self) -> tuple[np.ndarray, np.ndarray]:
        seen = ~np.isnan(self.errors)
        errors, counts = np.nan_to_num(self.errors).clip(-FAR_ERROR, FAR_ERROR), seen.sum(0).clip(1)
        errors = (errors - errors.sum(0) / counts) * seen
        sums, pairs = (
            np.array([(x[lag:] * x[:-lag]).sum(0) for lag in range(1, LAGS + 1)])
            for x in (errors, seen)
        )
        return sums / pairs.clip(1) / ((errors**2).sum(0) / counts + 1e-30), pairs

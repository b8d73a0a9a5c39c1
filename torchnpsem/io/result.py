"""A table of results, with what a file can say beside its values."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchnpsem.core.names import told_apart

SERIES = "series"


@dataclass(frozen=True)
class Result:
    frame: pd.DataFrame  # its index is the time
    labels: np.ndarray | None = None  # each row's site
    about: dict[str, dict[str, str]] = field(default_factory=dict)  # by column: units, long_name
    samples: dict[str, np.ndarray] = field(default_factory=dict)  # by column: paths (S, T)
    written: dict[str, pd.Series] = field(default_factory=dict)  # cells as the input spelled them
    command: str = ""

    def flat(self) -> pd.DataFrame:
        """Return the time, the site, the values and the paths as columns."""
        paths = [
            pd.DataFrame(draws.T, columns=[f"{name}_sample{n + 1}" for n in range(len(draws))])
            for name, draws in self.samples.items()
        ]
        first = {"time": self.frame.index} | ({} if self.labels is None else {SERIES: self.labels})
        table = pd.concat([pd.DataFrame(first), self.frame.reset_index(drop=True), *paths], axis=1)
        return table.set_axis(told_apart(list(table)), axis=1)

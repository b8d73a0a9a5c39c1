"""`impute` as a scikit-learn transformer. It needs the extra `sklearn`."""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from torchnpsem.api.impute import impute
from torchnpsem.api.npsem import NPSEM
from torchnpsem.errors import import_extra
from torchnpsem.ssm.dynamics import FEWEST_STEPS

import_extra("sklearn", "sklearn", "NPSEMImputer")


class NPSEMImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills gaps. The rows are steps in time, in order, unless a frame's index gives their times.

    Args:
        model: the configuration, of which a copy is fitted. None is `NPSEM()`.
        iterations: of the fit. None stops by itself.
        random_state: makes the fit and the filling repeatable.
    """

    def __init__(
        self, model: NPSEM | None = None, iterations: int | None = None, random_state: Any = None
    ) -> None:
        self.model, self.iterations, self.random_state = model, iterations, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from X (T, p), with NaN where missing. `y` is not used."""
        rows = self._rows(X, reset=True, ensure_min_samples=FEWEST_STEPS)
        self.seed_ = int(check_random_state(self.random_state).randint(2**31))
        self.model_ = NPSEM() if self.model is None else copy.deepcopy(self.model)
        self.model_.fit(rows, iterations=self.iterations, seed=self.seed_, progress=False)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return X with its gaps filled."""
        check_is_fitted(self)
        filled = impute(self._rows(X, reset=False), model=self.model_, seed=self.seed_)
        return filled.to_numpy(copy=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _rows(self, X: Any, **options: Any) -> pd.DataFrame:
        kinds = [np.float64, np.float32]
        values = validate_data(self, X, dtype=kinds, ensure_all_finite="allow-nan", **options)
        return pd.DataFrame(values, X.index if isinstance(X, pd.DataFrame) else None)

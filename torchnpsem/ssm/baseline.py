"""The fixed part of the trend: weights on the `Terms`, and a series laid out in time for them."""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.modules import Note, Stored
from torchnpsem.runtime import chunks
from torchnpsem.ssm.terms import Terms


class Baseline(Stored):
    """Without weights it is zero, as in the paper's model."""

    seasons = Note[list[float]]()  # the periods that the user is told of, in steps
    origins = Note[list[float]]()  # where each sequence that was fitted on begins
    end = Note[float]()  # the step after the last of them
    _terms = Note[dict[str, Any]]("terms")

    weights: Tensor  # (F, d)
    errors: Tensor  # (K, F, d): draws of their error
    persistence: Tensor  # (d,): of a first-order model of what it leaves, which a lead-in follows
    spread: Tensor  # (d,): the standard deviation of that

    def __init__(self) -> None:
        super().__init__("weights", "errors", "persistence", "spread")
        self.terms, self.seasons, self.origins, self.end = Terms(), [], [0.0], 0.0

    @property
    def terms(self) -> Terms:
        return Terms(**self._terms)

    @terms.setter
    def terms(self, terms: Terms) -> None:
        self._terms = asdict(terms)

    @property
    def follows_time(self) -> bool:
        """Whether a sequence's place in time matters."""
        terms = self.terms
        return bool(terms.frequencies or terms.degree or terms.month_days)

    def along(self, series: Series) -> Tensor:
        """Return it (T, d) at the steps of a series that is laid out."""
        assert series.terms is not None
        return series.terms @ self.weights


ZERO = Baseline()


def led_in(series: Series, order: int) -> tuple[Series, Tensor, Tensor]:
    """Put `order` unobserved steps before each sequence.

    Also returns, for each new step, the number of its sequence and its place in it.
    """
    firsts = series.starts.nonzero().squeeze(1)
    padded_firsts = firsts + order * torch.arange(len(firsts), device=firsts.device)
    times = torch.arange(len(series) + order * len(firsts), device=firsts.device)
    sequences = torch.bucketize(times, padded_firsts, right=True) - 1
    places = times - padded_firsts[sequences] - order
    taken = series.map(lambda part: part[firsts[sequences] + places.clamp_min(0)])
    taken = taken.without((places < 0).unsqueeze(1))
    return replace(taken, starts=places == -order, lead_in=places < 0), sequences, places


def laid_out(
    series: Series, terms: Terms, order: int, origins: list[float], turns: Tensor | None = None
) -> Series:
    """Give a series its lead-in and terms. `turns` (sequences, K) are added to the phases."""
    series, sequences, places = led_in(series, order)
    sequences, like = sequences.cpu(), series.values
    positions = torch.tensor(origins, dtype=torch.float64)[sequences] + places.cpu()
    timed = [
        terms.of_time(positions[run], None if turns is None else turns[sequences[run]]).to(like)
        for run in chunks(len(series), 4 * len(terms.frequencies), positions.device)
    ]
    return _with_terms(series, terms, torch.cat(timed))


def laid_out_as(series: Series, terms: Terms, order: int, placed: Series) -> Series:
    """Lay a series out at the times of one that is already `placed`."""
    if placed.terms is None:
        return series
    return _with_terms(led_in(series, order)[0], terms, placed.terms[:, terms.driven.stop :])


def _with_terms(series: Series, terms: Terms, timed: Tensor) -> Series:
    driven = terms.of_covariates(series.covariates[:, : len(terms.knots)], series.starts)
    return replace(series, terms=torch.cat([driven, timed], 1))

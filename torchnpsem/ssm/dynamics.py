"""The dynamics seam: a module that maps states to the means of their successors.

It learns from a `Catalog`: sampled paths, seen as pairs of a state and its successor. A state's
history is the `order` steps before it, oldest first, as one row of order x d numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchnpsem.errors import InputError
from torchnpsem.kernels.program import NotCompilable, Value
from torchnpsem.kernels.tracer import trace
from torchnpsem.modules import Stored, evaluating
from torchnpsem.runtime import chunks


def histories(paths: Tensor, order: int) -> Tensor:
    """Return a view (..., T, order d) of paths (..., T, d). What precedes step 0 is zero."""
    size = paths.shape[-1]
    return pad(paths.flatten(-2), (order * size, -size)).unfold(-1, order * size, size)


def over_histories(path: Tensor, matrix: Tensor) -> Tensor:
    """Return histories @ matrix, (T, k), without holding all the histories at once."""
    view = histories(path, len(matrix) // path.shape[1])
    return torch.cat([view[run] @ matrix for run in chunks(len(path), len(matrix), path.device)])


def advanced(history: Tensor, states: Tensor) -> Tensor:
    """Drop the oldest step of histories (..., order d), and append states (..., d)."""
    size = states.shape[-1]
    return states if history.shape[-1] == size else torch.cat([history[..., size:], states], -1)


def ending_at(path: Tensor, times: Tensor, order: int) -> Tensor:
    """Return the histories (B, order d) whose newest steps are `times` (B,)."""
    steps = times.unsqueeze(1) + torch.arange(1 - order, 1, device=times.device)
    return path[steps.clamp(0, len(path) - 1)].flatten(1)


def spectral_radius(lags: np.ndarray) -> float:
    """Return the largest root of a linear map (d, order d). Above one it explodes."""
    size, width = lags.shape
    return float(abs(np.linalg.eigvals(np.r_[np.eye(width)[size:], lags])).max())


@dataclass(frozen=True)
class Pairs:
    """Regression rows in time order: the rows of all paths at one step are adjacent."""

    states: Tensor  # (n, d): x_{t-1}; with memory, what the dynamics take in its place
    covariates: Tensor  # (n, c): z_t
    successors: Tensor  # (n, d): x_t
    times: Tensor  # (n,): t
    paths: int  # rows per step

    @property
    def inputs(self) -> Tensor:
        return torch.cat([self.states.flatten(1), self.covariates], -1)

    def __len__(self) -> int:
        return len(self.times)


@dataclass(frozen=True)
class Catalog:
    """What `Dynamics.refit` learns from. Several sequences lie end to end along T.

    Attributes:
        paths: (S, T, d).
        covariates: (T, c).
        usable: (T,), bool: whether steps t - 1 and t form a pair.
        starts: (T,), bool: where a sequence begins.
        generator: the only source of randomness that keeps a fit repeatable.
        iteration: 0 for the catalog that a fit begins with.
        final: the last refit, on paths pooled over iterations.
        memory: steps over which the errors of a path stay correlated.
        order: the steps that m looks back. Above 1, the pairs' states are (n, order, d).
        view: with memory, turns histories and successors into a correction's inputs and targets.
        spans: (T, 2): with `times=`, the time at which each step begins, and its length.
        unseen: whether each sweep is on a new batch, so that no steps need be left out.
        exact: whether the pairs are a teacher's, and so have no noise.
    """

    paths: Tensor
    covariates: Tensor
    usable: Tensor
    starts: Tensor
    generator: torch.Generator
    iteration: int = 0
    final: bool = False
    memory: int = 1
    order: int = 1
    view: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]] | None = None
    spans: Tensor | None = None
    unseen: bool = False
    exact: bool = False

    @property
    def steps(self) -> int:
        return self.paths.shape[1]

    def runs(self, length: int) -> Tensor:
        """Find where m can be run for several steps.

        Args:
            length: how many.

        Returns:
            The steps (n,) that are followed by so many usable ones.
        """
        counts = self.usable.cumsum(0)
        return (counts[length:] - counts[:-length] == length).nonzero()[:, 0]

    def pairs(self, most: int | None = None) -> Pairs:
        """List the pairs, giving up paths before giving up steps.

        Args:
            most: the most rows wanted. None is all.

        Returns:
            Regression rows: `states`, `covariates`, `successors` and `times`.
        """
        times = self.usable.nonzero().squeeze(1)
        count = len(self.paths)
        if most is not None:
            count = min(count, max(1, most // len(times)))
            if len(times) > most:
                # A random step from each of `most` equal stretches: a stride could alias a cycle.
                edges = torch.arange(most + 1, device=times.device) * len(times) // most
                jitter = torch.randint(
                    2**30, (most,), device=times.device, generator=self.generator
                )
                times = times[edges[:-1] + jitter % edges.diff()]
        paths = self.paths[:: len(self.paths) // count][:count].transpose(0, 1)
        states, successors = paths[times - 1], paths[times]
        if self.order > 1:
            states = histories(paths.transpose(0, 1), self.order)[:, times].transpose(0, 1)
        if self.view is not None:
            states, successors = self.view(states, successors, times)
        elif self.order > 1:
            states = states.unflatten(2, (self.order, -1))
        return Pairs(
            states=states.flatten(0, 1),
            covariates=self.covariates[times].repeat_interleave(count, 0),
            successors=successors.flatten(0, 1),
            times=times.repeat_interleave(count),
            paths=count,
        )


class Dynamics(Stored):
    """Subclass this, define `forward`, and define `refit` if there is anything to learn.

    `forward(states)`, or `forward(states, covariates)` in a fit with covariates, takes rows
    (n, d) and (n, c) and returns (n, d). Keep whatever is learned in buffers, parameters or
    `self.notes`, so that it is saved; buffers may change shape.
    """

    # Whether to work in standardised units, with lagged covariates, instead of the user's own.
    standardized: ClassVar[bool] = False
    # Whether evaluating m outweighs all else, so that sweeps and particles should be spared.
    expensive: ClassVar[bool] = False
    # Whether a sweep must leave autograd usable, for m itself or for the refit on its paths.
    needs_autograd: ClassVar[bool] = True
    # The log-likelihood that m must gain over the linear start to be kept whole. None where it
    # cannot be `weakened`.
    doubt: ClassVar[float | None] = None
    # What it is given with memory. "own": rows (n, order, d), for which it is the whole of m. Or,
    # as a correction to the linear model: the "flat" history, "many" or "few" projections, "none".
    history: ClassVar[str] = "own"
    # Whether autograd gives the slopes of m. Otherwise differences do.
    differentiable: ClassVar[bool] = False
    # Whether a flow may teach it where Q is small.
    takes_flows: ClassVar[bool] = False
    # The iterations that a fit with memory takes, unless told otherwise.
    iterations_with_memory: ClassVar[int] = 30

    def adopts_stored_dtype(self) -> bool:
        """Return whether loaded buffers keep their float type, as those in user units must."""
        return not self.standardized

    @property
    def learns(self) -> bool:
        return type(self).refit is not Dynamics.refit

    @property
    def own_code(self) -> bool:
        """Whether the user's code is part of it, which a model file cannot hold."""
        return True

    @property
    def is_linear(self) -> bool:
        """Whether m is the linear map in its `coefficients`, so that Kalman's filter is exact."""
        return False

    @property
    def finds_memory(self) -> bool:
        """Whether `order` and `seasons` are found from the data when they are left out."""
        return False

    @property
    def ends_meet(self) -> bool | None:
        """For one local law over the sites of a field, whether they form a ring; else None."""
        return None

    @property
    def users_module(self) -> nn.Module | None:
        """The module that the user gave, if any. No fit may weaken it, or set it aside."""
        return None

    @property
    def left_untrained(self) -> bool:
        """Whether m has parameters that a fit leaves alone, without having been told to."""
        return False

    @property
    def time_step(self) -> float | None:
        """The time that a step takes, if `predict_over` can take any other."""
        return None

    def is_large_for(self, values: int) -> bool:
        """Say whether m is a module with enough weights to overfit, and no linear start.

        Args:
            values: how many it learns from.

        Returns:
            True to have it begin as a copy of the default estimator.
        """
        return False

    def with_memory(self) -> "Dynamics":
        """Return the estimator that takes the place of this one in a model with memory."""
        return self

    def member(self, number: int) -> Self:
        """Pick one of several fits, whose differences show how uncertain m is.

        Args:
            number: any; they are taken in turn.

        Returns:
            Dynamics that use that fit alone, or these if there is only one.
        """
        return self

    def kernel_tensors(self) -> dict[str, Tensor] | None:
        """Return the tensors that define m, by name; None if only `predict` can evaluate it."""
        return None

    def kernel_program(
        self, states: Value, covariates: Value, span: Value | None, fold: int | None
    ) -> Value:
        """Write m as instructions for the kernels, or raise `NotCompilable`.

        Args:
            states: one row (1, d).
            covariates: its own (1, c).
            span: (2,), as for `predict_over`.
            fold: the member to write, of those that `kernel_folds` counts.

        Returns:
            The mean (1, d) of the next state.
        """
        self._check_inherits(Dynamics, "predict", "predict_over")
        return trace(lambda x, z: self.predict(x[None], z, None)[0], states, covariates)

    def kernel_folds(self, times: Tensor) -> tuple[int, Tensor] | None:
        """Say how steps of the data being fitted are left out of a `kernel_program`.

        Args:
            times: the steps (B,).

        Returns:
            The number of members, and the one (B,) that serves each step. None if one serves all.
        """
        return None

    def _check_inherits(self, base: type, *methods: str) -> None:
        for name in methods:
            if getattr(type(self), name) is not getattr(base, name):
                raise NotCompilable(f"{type(self).__name__} has its own {name}")

    def refit_is_due(self, iteration: int) -> bool:
        """Say whether to refit after a sweep.

        Args:
            iteration: from 1.

        Returns:
            False to keep m as it is, which saves time once it changes slowly.
        """
        return True

    def fork(self) -> Self:
        """Return the object to `reset` or `refit` in the place of this one.

        A user's class is refitted in place, since only its author knows what a copy would need.
        """
        return self

    def weakened(self, strength: float, linear: Tensor) -> Self:
        """Move m back towards the linear start, where `doubt` says that it can be.

        Args:
            strength: 1 keeps m, and 0 leaves the linear start.
            linear: its standardised coefficients (d, d + c + 1).

        Returns:
            The weaker dynamics. These stay as they are.
        """
        raise NotImplementedError

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        """Begin a fit, forgetting any earlier one.

        Args:
            linear: the linear start's standardised coefficients (d, d + c + 1).
            generator: the source of any random numbers.
        """

    def go_on(self) -> None:
        """Begin a fit from the present weights, which may have been loaded."""

    def finish(self) -> None:
        """End a fit, dropping whatever only it needed."""

    def refit(self, catalog: Catalog) -> None:
        """Learn from smoothed paths. Known dynamics do nothing.

        Args:
            catalog: the paths (S, T, d), with their covariates.
        """

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        """Map a cloud of particles, in B blocks of N.

        Args:
            cloud: (B, N, d), or with memory (B, N, order, d).
            covariates: (B, c), each block's own.
            times: (B,): on the data being fitted, the steps predicted, so that an estimator can
                leave them out. On new data it is None.

        Returns:
            The means (B, N, d) of the next states.
        """
        states = cloud.flatten(0, 1)
        given = [covariates.repeat_interleave(cloud.shape[1], 0)] if covariates.shape[1] else []
        newest = states if states.ndim == 2 else states[:, -1]
        with evaluating(self):
            means = checked_output(self(states, *given), newest, "The dynamics")
        return means.reshape(*cloud.shape[:2], -1)

    def predict_over(
        self, cloud: Tensor, covariates: Tensor, times: Tensor | None, spans: Tensor | None
    ) -> Tensor:
        """Do as `predict`, over uneven intervals. Only dynamics with a `time_step` are asked to.

        Args:
            cloud: as for `predict`.
            covariates: as for `predict`.
            times: as for `predict`.
            spans: (B, 2): the time at which each block's step begins, and its length.

        Returns:
            The means (B, N, d) at the ends of the intervals.
        """
        raise NotImplementedError

    def predict_with_scale(
        self, cloud: Tensor, covariates: Tensor, times: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Do as `predict`, and say how the process noise varies.

        Args:
            cloud: as for `predict`.
            covariates: as for `predict`.
            times: as for `predict`.

        Returns:
            The means, and factors (B, N, d) on Q's deviations or None.
        """
        return self.predict(cloud, covariates, times), None

    def settings(self) -> dict[str, Any]:
        """Return the constructor's plain arguments. A checkpoint must match them."""
        return {}

    def unused_settings(self) -> set[str]:
        """Return the names of those that have no effect here."""
        return set()

    def diagnostics(self) -> dict[str, float]:
        """Return figures about the last refit, to be logged under `catalog/`."""
        return {}

    def optimizers(self) -> list[torch.optim.Optimizer]:
        """Return the optimisers whose state a checkpoint must keep."""
        return []

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())


def checked_output(output: object, states: Tensor, source: str) -> Tensor:
    if not isinstance(output, Tensor) or output.shape != states.shape:
        got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"{source} must return a tensor with the shape of the states, {tuple(states.shape)}, "
            f"but returned {got}. Write it with torch operations on rows of states."
        )
    return output

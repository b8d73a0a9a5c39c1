"""The dynamics seam: a module that maps states to the means of their successors.

It learns from a `Catalog`: sampled paths, seen as pairs of a state and its successor. A state's
history is the `order` steps before it, oldest first, as one row of order x d numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchnpsem.errors import InputError
from torchnpsem.kernels.program import NotCompilable, Value
from torchnpsem.kernels.tracer import trace
from torchnpsem.modules import Stored, evaluating
from torchnpsem.runtime import chunks

# With fewer steps even a linear model has about as many unknowns as values.
FEWEST_STEPS = 10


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

    states: Tensor  # (n, d): x_{t-1}; with lags, what the dynamics take in its place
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
        view: with lags, turns histories and successors into a correction's inputs and targets.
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
    standardized = False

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
            cloud: (B, N, d), or with lags (B, N, order, d).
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

    def settings(self) -> dict[str, Any]:
        """Return the constructor's plain arguments. A checkpoint must match them."""
        return {}

    def diagnostics(self) -> dict[str, float]:
        """Return figures about the last refit, to be logged under `catalog/`."""
        return {}

    def optimizers(self) -> list[torch.optim.Optimizer]:
        """Return the optimisers whose state a checkpoint must keep."""
        return []

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())

    def _adopts_stored_dtype(self) -> bool:
        return not self.standardized


class Estimator(Dynamics):
    """What the package must know of dynamics to evaluate them. How they are fitted is not here."""

    # Whether evaluating m outweighs all else, so that sweeps and particles should be spared.
    expensive = False
    # Whether on new data m is the mean of several networks, which a filter must all evaluate.
    averages = False
    # Whether a sweep must leave autograd usable, for m itself or for the refit on its paths.
    needs_autograd = True
    # Whether autograd gives the slopes of m. Otherwise differences do.
    differentiable = False
    # Whether m is the linear map in its `coefficients`, so that Kalman's filter is exact.
    is_linear = False
    # Whether `predict_with_scale` gives factors. Its program then has them after the means.
    scales_noise = False
    # What it is given with lags. "own": rows (n, order, d), for which it is the whole of m. Or,
    # as a correction to the linear model: the "flat" history, "many" or "few" projections, "none".
    history = "own"
    # For one local law over the sites of a field, whether they form a ring.
    ends_meet: bool | None = None
    # The time that a step takes, if `predict_over` can take any other.
    time_step: float | None = None

    @property
    def given(self) -> Dynamics:
        """The object that the user holds."""
        return self

    @property
    def learns(self) -> bool:
        return type(self.given).refit is not Dynamics.refit

    @property
    def own_code(self) -> bool:
        """Whether the user's code is part of it, which a model file cannot hold."""
        return True

    @property
    def users_module(self) -> nn.Module | None:
        """The module that the user gave, if any. No fit may weaken it, or set it aside."""
        return None

    def fork(self) -> Self:
        """Return the object to `reset` or `refit` in the place of this one.

        A user's class is refitted in place, since only its author knows what a copy would need.
        """
        return self

    def member(self, number: int) -> Self:
        """Pick one of several fits, in turn. Their differences show how uncertain m is."""
        return self

    def predict_over(
        self, cloud: Tensor, covariates: Tensor, times: Tensor | None, spans: Tensor | None
    ) -> Tensor:
        """Do as `predict`, over `spans` (B, 2): the time at which each begins, and its length."""
        raise NotImplementedError

    def predict_with_scale(
        self, cloud: Tensor, covariates: Tensor, times: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Do as `predict`. Also returns any factors (B, N, d) on Q's deviations."""
        return self.predict(cloud, covariates, times), None

    def kernel_tensors(self) -> dict[str, Tensor] | None:
        """Return the tensors that define m, by name; None if it must be traced."""
        return None

    def kernel_program(
        self, states: Value, covariates: Value, span: Value | None, fold: int | None
    ) -> Value:
        """Write one member's m of one row as instructions, or raise `NotCompilable`."""
        self._check_inherits(Dynamics, "predict")
        return trace(lambda x, z: self.predict(x[None], z, None)[0], states, covariates)

    def kernel_folds(self, times: Tensor) -> tuple[int, Tensor] | None:
        """Return the number of members to write, and the one (B,) that leaves each step out."""
        return None

    def _check_inherits(self, base: type, *methods: str) -> None:
        for name in methods:
            if getattr(kind := type(self.given), name) is not getattr(base, name):
                raise NotCompilable(f"{kind.__name__} has its own {name}")


class _Subclassed(Estimator):
    """A user's own subclass of `Dynamics`. Its hooks are called, and it is told nothing else."""

    def __init__(self, given: Dynamics) -> None:
        super().__init__()
        self.inner = given
        for name in ("forward", *(name for name in vars(Dynamics) if not name.startswith("_"))):
            setattr(self, name, getattr(given, name))

    @property
    def given(self) -> Dynamics:
        return self.inner


def as_estimator(dynamics: Dynamics) -> Estimator:
    return dynamics if isinstance(dynamics, Estimator) else _Subclassed(dynamics)


def checked_output(output: object, states: Tensor, source: str) -> Tensor:
    if not isinstance(output, Tensor) or output.shape != states.shape:
        got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"{source} must return a tensor with the shape of the states, {tuple(states.shape)}, "
            f"but returned {got}. Write it with torch operations on rows of states."
        )
    return output

"""The catalog: sampled paths, seen as pairs of a state and its successor."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpsem.ssm.history import histories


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

"""The steps of a decoder's weights, on sampled states and the values that they should give.

A linear decoder takes a step of Newton's for each column, and a user's module a few of L-BFGS.
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.runtime import precise
from torchnpsem.sampling import uniform
from torchnpsem.ssm.decoder import Emission, LinearDecoder, Measured

# The values that one update sees: fewer paths first, and past four times as many, fewer steps.
MOST_DECODED_VALUES = 200_000


class Examples(NamedTuple):
    """The n steps at which something was seen."""

    states: Tensor  # (n, S, d)
    given: Measured
    generator: torch.Generator

    @staticmethod
    def of(
        series: Series, paths: Tensor, generator: torch.Generator, effort: int = 1
    ) -> "Examples":
        given, times = Measured.of(series), series.observed.any(1).nonzero()[:, 0]
        most = max(effort * MOST_DECODED_VALUES // given.values.shape[1], 1)
        if len(times) > 4 * most:
            times = times[uniform((len(times),), paths, generator).argsort()[: 4 * most]]
        states = paths[: max(most // max(len(times), 1), 1), times].transpose(0, 1)
        return Examples(precise(states), given.at(times), generator)

    def standardised(self) -> "Examples":
        """A decoder that learns from these pulls the next paths back to a unit scale."""
        states = self.states - self.states.mean((0, 1))
        rows = states.flatten(0, 1)
        variances, axes = torch.linalg.eigh(rows.T @ rows / len(rows))
        return self._replace(states=states @ axes * variances.clamp_min(0.01).rsqrt() @ axes.T)


# The precision of a linear decoder's weights beforehand, and the shares of a step that it tries.
DECODER_RIDGE, NEWTON_SHARES = 0.1, (1.0, 0.25, 0.03, 0.0)


def newton_decoder(decoder: LinearDecoder, emission: Emission, pairs: Examples) -> LinearDecoder:
    """Each column is a generalised linear model of its own."""
    count, old = pairs.states.shape[1], precise(decoder.coefficients)
    design = pad(pairs.states, (0, 1), value=1.0)
    with torch.enable_grad():
        signals = (design @ old.T).requires_grad_()
        total = emission.terms(signals, pairs.given.for_clouds).sum() / count
        gradients = torch.autograd.grad(total, signals, create_graph=True)[0]
        bends = torch.autograd.grad(gradients.sum(), signals)[0].abs().flatten(0, 1)
    rows, size = design.flatten(0, 1), old.shape[1]
    # Without it, a column that is nearly all zeros would send its weights to infinity.
    ridges = DECODER_RIDGE * emission.table.slope.square().where(emission.counts, 1.0).unsqueeze(1)
    gram = (bends.T @ (rows.unsqueeze(2) * rows.unsqueeze(1)).flatten(1)).view(-1, size, size)
    gradient = gradients.detach().flatten(0, 1).T @ rows - ridges * old
    move = torch.linalg.solve_ex(gram + ridges.expand(-1, size).diag_embed(), gradient).result
    tried = old + old.new_tensor(NEWTON_SHARES)[:, None, None] * move
    if not emission.is_gaussian(pairs.given.beyond):
        gains = [
            emission.terms(design @ own.T, pairs.given.for_clouds).sum((0, 1)) / count
            for own in tried
        ]
        worths = torch.stack(gains) - (ridges * tried.square()).sum(2) / 2
        tried = tried[worths.nan_to_num(-torch.inf).argmax(0), torch.arange(len(old))][None]
    learned = decoder.shallow_copy()
    learned.coefficients = tried[0].to(decoder.coefficients)
    return learned


def _output_layer(module: nn.Module) -> nn.Linear | None:
    """Return the layer that gives the columns' values in the user's units, where that is plain."""
    while isinstance(module, nn.Sequential):
        module = module[-1]
    learns = all(part.requires_grad for part in module.parameters())
    return module if learns and type(module) is nn.Linear else None


def with_output_in_units(module: nn.Module, emission: Emission) -> None:
    """Begin that layer at the columns' sizes. The layers before it would saturate to reach them."""
    if (layer := _output_layer(module)) is not None:
        units, rows = _units(emission).to(layer.weight), layer.weight.norm(dim=1).clamp_min(1e-6)
        layer.weight.mul_((units / rows / 2).unsqueeze(1))
        if layer.bias is not None:
            layer.bias.copy_(emission.table.shift)


def _units(emission: Emission) -> Tensor:
    return emission.table.slope.where(~emission.counts, 1.0)


def descend_decoder(module: nn.Module, emission: Emission, pairs: Examples, steps: int) -> None:
    """L-BFGS needs no rate, and keeps nothing that a checkpoint would have to hold."""
    weights = {name: part for name, part in module.named_parameters() if part.requires_grad}
    layer, count = _output_layer(module), (~pairs.given.values.isnan()).sum() * len(pairs.states[0])
    last = [] if layer is None else [*map(id, layer.parameters())]
    units = [
        _units(emission).to(part).view(-1, *[1] * (part.ndim - 1)) if id(part) in last else 1.0
        for part in weights.values()
    ]
    firsts = [part.detach().clone() for part in weights.values()]
    moves = [torch.zeros_like(part) for part in firsts]

    def take_moves() -> None:
        for part, first, move, unit in zip(weights.values(), firsts, moves, units, strict=True):
            part.data.copy_(first + unit * move)

    def loss() -> Tensor:
        take_moves()
        # A trial step may leave the range of a distribution's arguments.
        with suppress(ValueError):
            found = -emission.log_probs(*pairs[:2]).sum() / count
            if found.isfinite():
                slopes = torch.autograd.grad(found, [*weights.values()], materialize_grads=True)
                for move, slope, unit in zip(moves, slopes, units, strict=True):
                    move.grad = slope * unit
                return found.detach()
        return count.new_tensor(1e10, dtype=torch.float64)

    if weights:
        torch.optim.LBFGS(
            moves, max_iter=steps, history_size=20, line_search_fn="strong_wolfe"
        ).step(loss)
        take_moves()

"""The M-step of a decoder, and of the noise of the columns behind it.

A linear decoder takes a step of Newton's for each column, and a user's module a few of L-BFGS.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.fitting.column_start import with_count_noise
from torchnpsem.fitting.m_step import Sampled
from torchnpsem.runtime import precise
from torchnpsem.sampling import borrowed_global_generator, uniform
from torchnpsem.ssm.decoder import Emission, LinearDecoder
from torchnpsem.ssm.parameters import Parameters

# The values that one update sees: fewer paths first, and past four times as many, fewer steps.
MOST_DECODED_VALUES = 200_000


class Examples(NamedTuple):
    """The n steps at which something was seen."""

    states: Tensor  # (n, S, d)
    values: Tensor  # (n, p)
    beyond: Tensor | None
    generator: torch.Generator

    @staticmethod
    def of(
        series: Series, paths: Tensor, generator: torch.Generator, effort: int = 1
    ) -> "Examples":
        assert series.measured is not None
        times = series.observed.any(1).nonzero()[:, 0]
        most = max(effort * MOST_DECODED_VALUES // series.measured.shape[1], 1)
        if len(times) > 4 * most:
            times = times[uniform((len(times),), paths, generator).argsort()[: 4 * most]]
        states = paths[: max(most // max(len(times), 1), 1), times].transpose(0, 1)
        beyond = None if series.beyond is None else series.beyond[times]
        return Examples(precise(states), precise(series.measured[times]), beyond, generator)

    def standardised(self) -> "Examples":
        """A decoder that learns from these pulls the next paths back to a unit scale."""
        states = self.states - self.states.mean((0, 1))
        rows = states.flatten(0, 1)
        variances, axes = torch.linalg.eigh(rows.T @ rows / len(rows))
        return self._replace(states=states @ axes * variances.clamp_min(0.01).rsqrt() @ axes.T)


def update_decoder(parameters: Parameters, sampled: Sampled) -> Parameters:
    pairs = states, values, beyond, _ = Examples.of(
        sampled.series, sampled.sweep.paths, sampled.generator
    )
    parameters, seen = with_decoder_learned(parameters, pairs), ~values.isnan()
    units = (seen * parameters.encoder.observations.spread.log()).sum()
    total = parameters.emission.log_probs(states[:, :1], values, beyond).sum()
    sampled.scalars["decoder/loss"] = (units - total) / seen.sum().clamp_min(1)
    sampled.scalars["decoder/state_spread"] = states[:, 0].square().mean().nan_to_num(0.0).sqrt()
    return parameters


def has_free_scale(parameters: Parameters) -> bool:
    """Whether nothing that the user gave sets the state's units."""
    form = parameters.forms.Q
    return parameters.dynamics.learns and form.kind != "fixed" and form.held is None


# The steps of L-BFGS that a module takes in an iteration.
DECODER_STEPS = 4


def with_decoder_learned(
    parameters: Parameters, pairs: Examples, steps: int = DECODER_STEPS
) -> Parameters:
    """A module takes so many `steps`. A linear decoder takes one of Newton's."""
    decoder = parameters.decoder
    assert decoder is not None
    if not len(pairs.states):
        return parameters
    if isinstance(decoder, LinearDecoder):
        pairs = pairs.standardised() if has_free_scale(parameters) else pairs
        parameters = replace(parameters, decoder=_newton_step(decoder, parameters.emission, pairs))
    else:
        _descend(decoder, parameters.emission, pairs, steps)
    return _with_noise_learned(parameters, pairs)


# The precision of a linear decoder's weights beforehand, and the shares of a step that it tries.
DECODER_RIDGE, NEWTON_SHARES = 0.1, (1.0, 0.25, 0.03, 0.0)


def _newton_step(decoder: LinearDecoder, emission: Emission, pairs: Examples) -> LinearDecoder:
    """Each column is a generalised linear model of its own."""
    count, old = pairs.states.shape[1], precise(decoder.coefficients)
    design = pad(pairs.states, (0, 1), value=1.0)
    with torch.enable_grad():
        signals = (design @ old.T).requires_grad_()
        total = emission.terms(signals, *_shaped(pairs)).sum() / count
        gradients = torch.autograd.grad(total, signals, create_graph=True)[0]
        bends = torch.autograd.grad(gradients.sum(), signals)[0].abs().flatten(0, 1)
    rows, size = design.flatten(0, 1), old.shape[1]
    # Without it, a column that is nearly all zeros would send its weights to infinity.
    ridges = DECODER_RIDGE * emission.table.slope.square().where(_counts(emission), 1.0).unsqueeze(
        1
    )
    gram = (bends.T @ (rows.unsqueeze(2) * rows.unsqueeze(1)).flatten(1)).view(-1, size, size)
    gradient = gradients.detach().flatten(0, 1).T @ rows - ridges * old
    move = torch.linalg.solve_ex(gram + ridges.expand(-1, size).diag_embed(), gradient).result
    tried = old + old.new_tensor(NEWTON_SHARES)[:, None, None] * move
    if not emission.is_gaussian(pairs.beyond):
        gains = [
            emission.terms(design @ own.T, *_shaped(pairs)).sum((0, 1)) / count for own in tried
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
    return emission.table.slope.where(~_counts(emission), 1.0)


def _descend(module: nn.Module, emission: Emission, pairs: Examples, steps: int) -> None:
    """L-BFGS needs no rate, and keeps nothing that a checkpoint would have to hold."""
    weights = {name: part for name, part in module.named_parameters() if part.requires_grad}
    layer, count = _output_layer(module), (~pairs.values.isnan()).sum() * len(pairs.states[0])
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
            found = -emission.log_probs(*pairs[:3]).sum() / count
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


def _with_noise_learned(parameters: Parameters, pairs: Examples) -> Parameters:
    emission, old, form = parameters.emission, precise(parameters.R.diagonal()), parameters.forms.R
    if set(emission.families) <= {"poisson", "bernoulli"}:
        return parameters
    signals = emission.decode(pairs.states)
    if isinstance(signals, Distribution):
        with borrowed_global_generator(pairs.generator):
            variances = emission.moments(pairs.states[:, 0])[1].mean(0)
        standard = variances / parameters.encoder.observations.spread.square()
        return replace(parameters, R=form.estimate(standard.diag()).to(parameters.R))
    counts = precise((~pairs.values.isnan()).sum(0)) * ~_counts(emission)
    dispersed = "negative_binomial" in emission.families
    with torch.enable_grad():
        logs = torch.zeros_like(old).requires_grad_()
        total = emission.terms(signals, *_shaped(pairs), logs.exp()).sum() / signals.shape[1]
        gradients = torch.autograd.grad(total, logs, create_graph=dispersed)[0]
        bends = torch.autograd.grad(gradients.sum(), logs)[0] if dispersed else gradients
    # By Fisher's identity this is EM's own step, for values that are intervals too.
    variances = old * (1 + 2 * gradients.detach() / (counts + 1))
    R = form.estimate(variances.diag(), counts + 1e-9).to(parameters.R)
    columns = parameters.columns
    if dispersed:
        factors = (gradients.detach() / (bends.abs() + 1)).clamp(-1, 1).exp().tolist()
        columns = tuple(
            replace(own, measure=own.measure.dispersed(factor))
            for own, factor in zip(columns, factors, strict=True)
        )
    return with_count_noise(replace(parameters, R=R, columns=columns))


def _shaped(pairs: Examples) -> tuple[Tensor, Tensor | None]:
    return pairs.values.unsqueeze(1), None if pairs.beyond is None else pairs.beyond.unsqueeze(1)


def _counts(emission: Emission) -> Tensor:
    return ~emission.families.get("gaussian", emission.table.step < 0)

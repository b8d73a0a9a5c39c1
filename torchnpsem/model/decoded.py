"""The observation through a decoder: a learned map from a few states to many columns.

    signal_t = decoder(x_t) + drift_t

A smoother sees each row as one pseudo-observation of the state. See `ssm/laplace.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, cast

import torch
from numpy import ndarray as Array
from torch import Tensor, nn
from torch.distributions import Distribution

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.dynamics.evidence import least_squares
from torchnpsem.model.conditioning import Conditioning
from torchnpsem.model.decoder_updates import Examples, descend_decoder, newton_decoder
from torchnpsem.model.linear import fit_linear
from torchnpsem.model.observation import Observation
from torchnpsem.model.sampled import Sampled
from torchnpsem.model.trend import DriftLaw
from torchnpsem.model.uncertainty import CERTAIN, Uncertainty
from torchnpsem.runtime import apply_linear, chunks, eye, precise, repeats
from torchnpsem.sampling import borrowed_global_generator, make_generator, normal
from torchnpsem.smoothers.linear import smooth_linearly
from torchnpsem.ssm.decoder import Emission, LinearDecoder, Measured
from torchnpsem.ssm.laplace import DecoderSensor
from torchnpsem.ssm.law import MOST_KEPT_VALUES, DrawnLaw, Law, PathSummary
from torchnpsem.ssm.measure import Measure
from torchnpsem.ssm.noise import CovarianceForm
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.tails import GAUSSIAN, Tails

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


# The steps of L-BFGS that a module takes in an iteration.
DECODER_STEPS = 4
# The pseudo-observations are taken about the mean of so many recent paths.
PIVOT_PATHS = 8
# They are taken anew until no state moves more than this, in standard deviations.
LAPLACE_ROUNDS, SETTLED_PIVOTS = 15, 0.1
# The states that are weighed for each step, before any is smoothed.
FIRST_GUESSES = 32
# The paths that give a measurement's moments and, under a distribution, its quantiles.
DECODED_PATHS = 200


def has_free_scale(model: Model) -> bool:
    """Whether nothing that the user gave sets the state's units."""
    return model.dynamics.learns and model.forms.Q.kind != "fixed" and model.forms.Q.held is None


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoded(Observation):
    decoder: nn.Module  # a `LinearDecoder`, or the user's

    phase, refuses = "decoder", frozenset({"order"})

    @cached_property
    def sensor(self) -> DecoderSensor:
        return DecoderSensor(
            Emission(self.decoder, self.encoder, self.measures, self.R.diagonal(), self.tails)
        )

    @property
    def emission(self) -> Emission:
        return self.sensor.emission

    @property
    def shown_noise(self) -> tuple[Tensor, CovarianceForm]:
        identity = eye(self.R, len(self.encoder.states))
        return identity, CovarianceForm("fixed", precise(identity), diagonal=True)

    @property
    def shown_tails(self) -> Tails:
        """Its own are in the likelihood that the pseudo-observations stand for."""
        return GAUSSIAN

    @property
    def is_linear_gaussian(self) -> bool:
        return self.emission.is_gaussian()

    def with_pseudo_observations(self, series: Series, values: Tensor, slack: Tensor) -> Series:
        """Its own are of whole rows, and come from the values as they were given."""
        return replace(series, values=values)

    def credited(self, own: Array, as_points: Array) -> Array:
        """m's filter has the values' own likelihood already."""
        return as_points

    def linearise(self, series: Series, paths: Tensor) -> Series:
        return self.sensor.about(series, paths[-PIVOT_PATHS:].mean(0))

    def about_the_mode(self, model: Model, series: Series) -> Series:
        """Take pseudo-observations and smooth them in turn, which is Laplace's approximation."""
        if series.pivots is not None:
            return series
        sensor, linear, generator = (
            self.sensor,
            model.linear_start(),
            make_generator(self.R.device, 0),
        )
        path = series.values.new_zeros(len(series), len(linear.Q))
        if not sensor.is_exact(series):
            path = self._best_guesses(series, path.shape[1], generator)
            for _ in range(repeats(LAPLACE_ROUNDS)):
                pseudos = sensor.about(series, path)
                mean = smooth_linearly(linear, pseudos, 1, generator)[0]
                left, path = (mean - path).abs().max(), sensor.towards(pseudos, mean)
                if left < SETTLED_PIVOTS:
                    break
        return sensor.about(series, path)

    def _best_guesses(self, series: Series, size: int, generator: torch.Generator) -> Tensor:
        """Weigh a few states by each step's values alone. A bent decoder can have several modes."""
        guesses = PRIOR_VARIANCE**0.5 * normal((FIRST_GUESSES, size), series.values, generator)
        given, found = Measured.of(series), []
        for run in chunks(len(series), 4 * FIRST_GUESSES * len(self.R), guesses.device):
            logs = self.emission.log_probs(
                guesses.expand(run.stop - run.start, -1, -1), given.at(run)
            )
            found.append(logs.nan_to_num(-1e30).softmax(1).to(guesses) @ guesses)
        return torch.cat(found)

    def log_prob(self, space: StateSpace, series: Series, paths: Tensor) -> Tensor:
        return self.emission.log_probs(paths.transpose(0, 1), Measured.of(series)).mean(1).sum()

    def _with_R_learned(self, model: Model, sampled: Sampled) -> Self:
        """And the decoder itself."""
        whole = sampled.remembered
        pairs = states, given, _ = Examples.of(whole.series, whole.sweep.paths, sampled.generator)
        learned, seen = (
            self.learned_from(pairs, has_free_scale(model)),
            precise(~given.values.isnan()),
        )
        units = (seen * self.encoder.observations.spread.log()).sum()
        total = learned.emission.log_probs(states[:, :1], given).sum()
        sampled.scalars["decoder/loss"] = (units - total) / seen.sum().clamp_min(1)
        sampled.scalars["decoder/state_spread"] = (
            states[:, 0].square().mean().nan_to_num(0.0).sqrt()
        )
        return replace(
            learned, tails=self.tails.learned(partial(learned._squares, states[:, 0], given))
        )

    def _squares(self, states: Tensor, given: Measured) -> Tensor:
        signals = cast(Tensor, self.emission.decode(states)) + precise(given.drift)
        misses = self.encoder.observations.standardize(given.values) - signals
        return (misses.square() / precise(self.R.diagonal() * given.factors))[~misses.isnan()]

    def learned_from(self, pairs: Examples, free_scale: bool, steps: int = DECODER_STEPS) -> Self:
        """A module takes so many `steps`. A linear decoder takes one of Newton's."""
        if not len(pairs.states):
            return self
        if not isinstance(self.decoder, LinearDecoder):
            descend_decoder(self.decoder, self.emission, pairs, steps)
            return self._with_noise_learned(pairs)
        pairs = pairs.standardised() if free_scale else pairs
        decoder = newton_decoder(self.decoder, self.emission, pairs)
        return replace(self, decoder=decoder)._with_noise_learned(pairs)

    def _with_noise_learned(self, pairs: Examples) -> Self:
        emission, old, form = self.emission, precise(self.R.diagonal()), self.R_form
        if set(emission.families) <= {"poisson", "bernoulli"}:
            return self
        signals = emission.decode(pairs.states)
        if isinstance(signals, Distribution):
            with borrowed_global_generator(pairs.generator):
                variances = emission.moments(pairs.states[:, 0])[1].mean(0)
            standard = variances / self.encoder.observations.spread.square()
            return replace(self, R=form.estimate(standard.diag()).to(self.R))
        counts = precise((~pairs.given.values.isnan()).sum(0)) * ~emission.counts
        dispersed, measures = "negative_binomial" in emission.families, self.measures
        with torch.enable_grad():
            logs = torch.zeros_like(old).requires_grad_()
            total = (
                emission.terms(signals, pairs.given.for_clouds, logs.exp()).sum() / signals.shape[1]
            )
            gradients = torch.autograd.grad(total, logs, create_graph=dispersed)[0]
            bends = torch.autograd.grad(gradients.sum(), logs)[0] if dispersed else gradients
        # By Fisher's identity this is EM's own step, for values that are intervals too.
        variances = old * (1 + 2 * gradients.detach() / (counts + 1))
        R = form.estimate(variances.diag(), counts + 1e-9).to(self.R)
        if dispersed:
            factors = (gradients.detach() / (bends.abs() + 1)).clamp(-1, 1).exp().tolist()
            measures = tuple(map(Measure.dispersed, measures, factors))
        return replace(self, R=R, measures=measures).with_count_noise()

    def finished(
        self, model: Model, series: Series, paths: Tensor, generator: torch.Generator
    ) -> Model:
        """It has turned the state since the linear start was fitted, so that is fitted anew."""
        pairs = Examples.of(series, paths.flip(0), generator, effort=8)
        observation = self.learned_from(pairs, has_free_scale(model), 4 * DECODER_STEPS)
        linear = fit_linear(series, model.shown_forms, len(model.Q))
        return model.but(observation=observation, linear=linear.to(model.Q))

    def uncertainty(
        self, model: Model, series: Series, path: Tensor, generator: torch.Generator
    ) -> Uncertainty:
        return CERTAIN

    def towards(self, R: Tensor, share: float) -> Self:
        return self

    @property
    def modules(self) -> dict[str, nn.Module]:
        return {"decoder": self.decoder}

    def in_words(self) -> list[str]:
        kind = "a linear" if isinstance(self.decoder, LinearDecoder) else "your"
        return [
            f"{len(self.encoder.states)} state(s) behind {len(self.R)} columns, by {kind} decoder"
        ]

    def signals(self, cloud: Tensor, series: Series, times: Tensor) -> Tensor:
        return cast(Tensor, self.emission.decode(cloud))

    def on_own_axes(self, truth: Tensor | None) -> None:
        return None

    def comparable(self, truth: Tensor, path: Tensor) -> Tensor:
        """A learned state has no axes of its own, so map it to the truth by least squares."""
        known = ~truth.isnan().any(1)
        return apply_linear(least_squares(path[known], truth[known]), precise(path))

    def summarised(
        self,
        model: Model,
        summary: PathSummary,
        drift: DriftLaw,
        given: Conditioning,
        generator: torch.Generator,
    ) -> PathSummary:
        paths, emission = summary.samples, self.emission
        # As many paths as there is room for once they are decoded.
        kept = _thinned(paths, max(MOST_KEPT_VALUES // (paths.shape[1] * len(self.R)), 4))
        if self._gives_a_distribution:
            nothing = summary.mean.new_zeros(len(summary.mean), len(self.R))
            plain = self.smoothed_law(model, given, nothing, nothing, kept, generator)
            return replace(summary, samples=kept, law=self._drawn_law(plain, paths, kept))
        # The paths at hand give the spread. The mean is that of all, which are often many more.
        centred = paths + (summary.mean - precise(paths).mean(0)).to(paths)
        centred, found = _thinned(centred, max(DECODED_PATHS, len(kept))), []
        for run in chunks(paths.shape[1], len(centred) * len(self.R), paths.device):
            signals = cast(Tensor, emission.decode(centred[:, run]))
            found.append(torch.stack([signals.mean(0), signals.var(0, correction=0)]))
        mean, variance = torch.cat(found, 1)
        signals = torch.stack([cast(Tensor, emission.decode(path)).to(path) for path in kept])
        parts = (
            mean + drift.mean,
            variance + drift.variance,
            signals + drift.samples(signals, generator),
        )
        return replace(
            summary, samples=kept, law=self.smoothed_law(model, given, *parts, generator)
        )

    def simulated(
        self, model: Model, series: Series, path: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        if not self._gives_a_distribution:
            return super().simulated(model, series, path, generator)
        with borrowed_global_generator(generator):
            return self.restored(path), self._draws(path[None])[0]

    def law(self, model: Model, *parts: Any, **named: Any) -> Law:
        return replace(super().law(model, *parts, **named), decoded=True)

    @property
    def _gives_a_distribution(self) -> bool:
        return isinstance(
            self.emission.decode(self.R.new_zeros(2, len(self.encoder.states))), Distribution
        )

    def _drawn_law(self, plain: Law, paths: Tensor, kept: Tensor) -> Law:
        """Under a decoder's own distribution, the bands of a measurement come from draws."""
        many = paths[torch.arange(DECODED_PATHS, device=paths.device) * len(paths) // DECODED_PATHS]
        draws, moments = [], []
        with borrowed_global_generator(make_generator(paths.device, plain.seed)):
            for run in chunks(paths.shape[1], 4 * DECODED_PATHS * len(self.R), paths.device):
                means, variances = self.emission.moments(many[:, run])
                moments.append(torch.stack([means.mean(0), variances.mean(0) + means.var(0)]))
                draws.append(self._draws(many[:, run]).sort(0).values)
            along = self._draws(kept)
        (mean, variance), ordered = torch.cat(moments, 1), torch.cat(draws, 1)
        columns = tuple(
            DrawnLaw(
                law.measure,
                mean[:, j],
                variance[:, j],
                0 * mean[:, j],
                law.ends,
                draws=ordered[..., j],
            )
            for j, law in enumerate(plain.columns)
        )
        return replace(plain, columns=columns, signals=precise(along))

    def _draws(self, paths: Tensor) -> Tensor:
        return (
            cast(Distribution, self.emission.decode(paths)).sample().unflatten(0, paths.shape[:2])
        )


def _thinned(paths: Tensor, most: int) -> Tensor:
    return paths[:: -(-len(paths) // most)]

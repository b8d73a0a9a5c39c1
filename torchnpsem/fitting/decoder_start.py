"""The start under a decoder: principal components, then a linear model behind a linear decoder.

A user's module learns from that model's paths, unless it explains the values better as it is.
"""

import copy
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torchnpsem.data.encoding import centre_and_spread
from torchnpsem.data.series import Series
from torchnpsem.dynamics.base import LinearDynamics
from torchnpsem.dynamics.evidence import least_squares
from torchnpsem.dynamics.training import is_trainable
from torchnpsem.errors import InputError
from torchnpsem.fitting.column_start import first_measures
from torchnpsem.fitting.iterations import Figures
from torchnpsem.fitting.problem import Chain, Problem, Stream, noise_levels
from torchnpsem.fitting.start import CATALOG_SAMPLES, NEUTRAL_NOISE, PERSISTENCE, start
from torchnpsem.model.decoded import DECODER_STEPS, Decoded, has_free_scale
from torchnpsem.model.decoder_updates import Examples, with_output_in_units
from torchnpsem.model.linear import improved
from torchnpsem.model.model import Model
from torchnpsem.model.observation import Observation
from torchnpsem.runtime import apply_linear, cholesky, eye, host, precise, repeats
from torchnpsem.sampling import make_generator, normal
from torchnpsem.smoothers.chain import SCORED_STEPS
from torchnpsem.smoothers.linear import linear_posterior, smooth_linearly
from torchnpsem.ssm.decoder import LinearDecoder, Measured
from torchnpsem.ssm.noise import CovarianceForm, Forms
from torchnpsem.ssm.transition import BoundMap, LinearModel

# A module learns from its paths in so many rounds of so many steps, with R found anew between.
DISTILLING_ROUNDS, DISTILLING_STEPS = 3, 60


def with_first_decoder(blank: Model, problem: Problem) -> tuple[Model, Series]:
    """Return parameters that have a decoder and its noise, and their pseudo-observations."""
    module, series, generator = (
        _decoded(blank).decoder,
        problem.series,
        problem.generator(Stream.START, 7),
    )
    first = _with_columns(blank, problem)
    if isinstance(module, LinearDecoder):
        found, pseudos, _ = _linear_decoder(first, problem, generator)
        return found, pseudos
    _check_suits(first, problem)
    given = _grown(first, problem, None, learns=False)
    if not is_trainable(module):
        return given[0], given[1]
    weights = copy.deepcopy(module.state_dict())
    teacher, pseudos, paths = _linear_decoder(first, problem, generator)
    copying, pairs = teacher.but(decoder=module), Examples.of(series, paths, generator)
    with_output_in_units(module, _decoded(copying).emission)
    copying = _taught(copying, problem, pairs, DISTILLING_STEPS)
    distilled = _grown(copying, problem, pseudos.pivots, learns=False)
    ours, learned = _log_likelihood(*distilled[:2]), copy.deepcopy(module.state_dict())
    module.load_state_dict(weights)
    if _log_likelihood(*given[:2]) > ours:
        return given[0], given[1]
    module.load_state_dict(learned)
    return distilled[0], distilled[1]


# Of the mean variance in Q: the least that any direction begins with.
LEAST_Q_DIRECTION = 0.1


def begin_behind_decoder(first: Model, problem: Problem, pseudos: Series) -> tuple[Model, Chain]:
    """Begin m as the paper's model does, on pseudo-observations, whose noise is known."""
    plain = first.but(observation=Observation(*first.observation.shown_noise, first.encoder))
    config = replace(problem.config, rebalance=False)
    begun, chain = start(plain, replace(problem, series=pseudos, config=config))
    if has_free_scale(first):
        # States to spare leave the likeliest Q singular, and particles could then hardly move.
        variances, axes = torch.linalg.eigh(precise(begun.Q))
        raised = axes * variances.clamp_min(LEAST_Q_DIRECTION * variances.mean()) @ axes.T
        begun = begun.but(Q=first.forms.Q.estimate(raised).to(begun.Q))
    return begun.but(observation=first.observation), chain


# A known m shows the state's scale in its free runs. Without a Q they get a little noise.
FREE_RUNS, FREE_RUN_STEPS, FREE_RUN_NOISE = 256, 300, 0.1


def free_runs(model: Model, series: Series) -> Tensor:
    """Return where runs (n, d) of a known m end, in the user's units: the state's scale."""
    size = len(model.encoder.states)
    encoder = copy.deepcopy(model.encoder)
    like = series.values
    encoder.states.set(torch.zeros(size), torch.ones(size))
    generator, fixed = make_generator(like.device, 0), model.forms.Q.kind == "fixed"
    Q = model.encoder.states.restore_covariance(model.forms.Q.template).to(like)
    step = BoundMap(model.dynamics, series.raw_covariates, encoder, False, spans=series.spans)
    runs, paired = normal((1, FREE_RUNS, size), like, generator), (~series.starts).nonzero()
    for number in range(FREE_RUN_STEPS):
        shocks = normal(tuple(runs.shape), like, generator) @ cholesky(Q).T
        runs = step(runs, paired[number % len(paired)]) + shocks * (
            1.0 if fixed else FREE_RUN_NOISE
        )
        runs = runs.nan_to_num(0.0).clamp(-1e6, 1e6)
    return precise(runs[0])


def _with_columns(blank: Model, problem: Problem) -> Model:
    series, size = problem.series, len(blank.encoder.states)
    assert series.measured is not None
    usual, like = series.measured.nanmedian(0).values.nan_to_num(0.0).tolist(), series.values
    measures = (measure for measure, _ in first_measures(blank, problem))
    anchored = tuple(
        own if own.counts else replace(own, transform=replace(own.transform, anchor=value))
        for own, value in zip(measures, usual, strict=True)
    )
    identity = eye(like, size)
    R = blank.forms.R.estimate(eye(like) / 2)
    linear = _neutral(identity, series, blank.forms.Q)
    return blank.but(measures=anchored, Q=linear.Q, R=R, linear=linear).with_count_noise()


def _check_suits(first: Model, problem: Problem) -> None:
    config, found = (
        problem.config,
        _decoded(first).emission.decode(first.Q.new_zeros(2, len(first.Q))),
    )
    if isinstance(found, Distribution):
        held = first.forms.R.kind != "diagonal" or first.forms.R.held is not None
        if held or config.has_columns or config.student or problem.series.beyond is not None:
            raise InputError(
                f"The decoder returns a {type(found).__name__}, which is the whole likelihood. "
                "Leave out R, observation, tails, drift, volatility, bounds and limits, or "
                "return a tensor."
            )
    elif not found.isfinite().all():
        raise InputError("The decoder returns NaN or infinite values at a state of zeros. Mend it.")


# Under counts it is first fitted with so many states to spare.
SPARE_STATES = 2


def _linear_decoder(
    first: Model, problem: Problem, generator: torch.Generator
) -> tuple[Model, Series, Tensor]:
    """Also returns paths. The state is free here, and is then turned to suit an m that is known."""
    size, series = len(first.Q), problem.series
    path = _components(first, series, size)
    if any(own.counts for own in _decoded(first).emission.measures) and size + SPARE_STATES <= len(
        first.R
    ):
        # A component of counts may only be the bend of their link, and crowd out a faint state.
        wider = _free(first, problem, _components(first, series, size + SPARE_STATES), generator)
        path = _best_seen(wider[1], size)
    found, pseudos, paths = _free(first, problem, path, generator)
    found = found.but(dynamics=first.dynamics, Q_form=first.forms.Q)
    if has_free_scale(first):
        return found, pseudos, paths
    paths = _in_units_of_m(first, series, paths, generator)
    found = _distilled(found, problem, paths, generator)
    return found, _decoded(found).sensor.about(series, paths.mean(0)), paths


def _free(
    first: Model, problem: Problem, path: Tensor, generator: torch.Generator
) -> tuple[Model, Series, Tensor]:
    """Fit a linear decoder and linear dynamics from a first path, with as many states as that."""
    decoder, identity = LinearDecoder().to(first.Q), eye(first.Q, path.shape[1])
    decoder.lines = [list(own.transform.line()) for own in first.observation.measures]
    form = CovarianceForm("full", precise(identity), diagonal=False)
    linear = _neutral(identity, problem.series, form)
    found = first.but(
        dynamics=LinearDynamics(), decoder=decoder, Q_form=form, linear=linear, Q=linear.Q
    )
    found = _distilled(found, problem, path[None], generator)
    return _grown(found, problem, path, learns=True)


def _neutral(identity: Tensor, series: Series, form: CovarianceForm) -> LinearModel:
    coefficients = pad(PERSISTENCE * identity, (0, series.covariates.shape[1] + 1))
    return LinearModel(coefficients, form.estimate(2 * NEUTRAL_NOISE * identity), identity)


def _best_seen(pseudos: Series, size: int) -> Tensor:
    """Return the components (T, size) of the smoothed state that matter most to the likelihood."""
    assert pseudos.H is not None and pseudos.pivots is not None
    weighed = precise(pseudos.pivots) @ cholesky(precise(pseudos.H.mT @ pseudos.H).mean(0))
    axes = torch.linalg.svd(weighed - weighed.mean(0), full_matrices=False).U[:, :size]
    return (axes * len(axes) ** 0.5).to(pseudos.values)


def _distilled(first: Model, problem: Problem, paths: Tensor, generator: torch.Generator) -> Model:
    """Fit the linear decoder afresh, from least squares on the modelled scale."""
    values = _modelled(first, problem.series)
    values = values.where(~values.isnan(), values.nanmean(0).nan_to_num(0.0))
    decoder = cast(LinearDecoder, _decoded(first).decoder).but(
        coefficients=least_squares(paths[0], values)
    )
    return _taught(
        first.but(decoder=decoder), problem, Examples.of(problem.series, paths, generator)
    )


def _taught(first: Model, problem: Problem, pairs: Examples, steps: int = DECODER_STEPS) -> Model:
    """Fit the decoder and its noise to states that are held."""

    def step(model: Model, generator: torch.Generator) -> tuple[Model, Figures]:
        model = _with_decoder_learned(model, pairs._replace(generator=generator), steps)
        return model, noise_levels(model.encoder, model.Q[:0], model.R)

    return problem.trial("decoder", first, step, DISTILLING_ROUNDS)


def _modelled(first: Model, series: Series) -> Tensor:
    assert series.measured is not None
    pairs = zip(_decoded(first).emission.measures, precise(series.measured).T, strict=True)
    return torch.stack([measure.stand_ins(own) for measure, own in pairs], 1) - precise(
        Measured.of(series).drift
    )


# The first components are those that so many earlier steps foretell.
COMPONENT_LAGS = 5


def _components(first: Model, series: Series, size: int) -> Tensor:
    """Return the components (T, d) that the past foretells best, so noise alone makes none."""
    values = _modelled(first, series)
    centre, spread = centre_and_spread(values)
    values = ((values - centre) / spread).nan_to_num(0.0).clamp(-4, 4)
    sequences = series.starts.cumsum(0)

    def shifted(rows: Tensor, lag: int) -> Tensor:
        return rows.roll(lag, 0) * precise(sequences.roll(lag) == sequences).unsqueeze(1)

    # With more states than columns, later values stand for the rest.
    rows = torch.cat([shifted(values, -lag) for lag in range(-(-size // values.shape[1]))], 1)
    now = rows.T @ values
    now.diagonal().zero_()
    blocks = [now, *(rows.T @ shifted(values, lag) for lag in range(1, COMPONENT_LAGS + 1))]
    path = rows @ torch.linalg.svd(torch.cat(blocks, 1), full_matrices=False).U[:, :size]
    path = pad(path, (0, size - path.shape[1]))
    return (path / path.square().mean(0).sqrt().clamp_min(1e-6)).to(series.values)


# The rounds of the linear model behind a linear decoder. The fit itself goes on from there.
DECODER_ROUNDS = 12


def _grown(
    found: Model, problem: Problem, path: Tensor | None, learns: bool
) -> tuple[Model, Series, Tensor]:
    """Fit linear dynamics by EM under Laplace's approximation; if it `learns`, the decoder too."""
    series, unit = problem.series, CovarianceForm("fixed", precise(eye(found.Q)), diagonal=True)
    path = found.observation.about_the_mode(found, series).pivots if path is None else path

    def step(state: tuple[Any, ...], generator: torch.Generator) -> tuple[Any, Figures]:
        model, linear, path, _ = state
        pseudos = _decoded(model).sensor.about(series, path)
        linear = improved(
            linear, pseudos.head(SCORED_STEPS).in_float64(), Forms(model.forms.Q, unit)
        )
        mean, paths = smooth_linearly(linear, pseudos, CATALOG_SAMPLES, generator)
        path = _decoded(model).sensor.towards(pseudos, mean)
        if learns:
            model = _with_decoder_learned(model, Examples.of(series, paths, generator))
        return (model, linear, path, paths), noise_levels(model.encoder, linear.Q, model.R)

    count, state = (
        repeats(DECODER_ROUNDS if learns else DISTILLING_ROUNDS),
        (found, found.linear_start(), path, path),
    )
    found, linear, pivots, paths = problem.trial("decoder", state, step, count)
    found = found.but(linear=linear.to(found.Q))
    return found, _decoded(found).sensor.about(series, cast(Tensor, pivots)), cast(Tensor, paths)


def _log_likelihood(found: Model, pseudos: Series) -> float:
    head = pseudos.head(SCORED_STEPS)
    assert head.pivots is not None
    total = linear_posterior(found.linear_start(), head.in_float64()).log_likelihood()
    return float(
        (total + found.observation.sensor.missed(head.pivots.unsqueeze(1), head).sum()).nan_to_num(
            -torch.inf
        )
    )


# The turns of the state that are tried against it, at large and then nearby, and on how many steps.
TURN_TRIALS, TURNED_STEPS = 150, 400


def _in_units_of_m(
    first: Model, series: Series, paths: Tensor, generator: torch.Generator
) -> Tensor:
    """Scale the paths to a given Q; or to the free runs of a known m, and turn them to obey it."""
    size, paired = paths.shape[2], (~series.starts).nonzero()[:, 0]
    times, mean = paired[:: 1 + len(paired) // TURNED_STEPS], paths.mean(0)
    if first.dynamics.learns:
        before, after = paths[0, times - 1], paths[0, times]
        shocks = precise(after) - apply_linear(least_squares(before, after), precise(before))
        turn = cholesky(precise(first.Q)) @ cholesky(shocks.T @ shocks / len(times)).inverse()
        return paths @ turn.T.to(paths)
    space = first.bind(series, 1)
    runs = first.encoder.states.standardize(free_runs(first, series)).to(paths)[None]
    root = cholesky(torch.cov(runs[0].T).view(size, size) + 1e-3 * eye(runs, size))

    def placed(turn: np.ndarray, states: Tensor) -> Tensor:
        return runs[0].mean(0) + states @ (root @ torch.from_numpy(turn).to(root)).T

    def misfit(turn: np.ndarray) -> float:
        ahead = space.transition(placed(turn, mean[times - 1]).unsqueeze(1), times)[:, 0]
        misses = torch.linalg.solve_triangular(
            root, (placed(turn, mean[times]) - ahead).T, upper=False
        )
        return float(misses.square().mean().nan_to_num(torch.inf))

    moves, best = host(normal((2, TURN_TRIALS, size, size), paths, generator)), np.eye(size)
    best = min([best, *map(_nearest_turn, moves[0])], key=misfit)
    for move in moves[1]:
        best = min([best, _nearest_turn(best + move / 10)], key=misfit)
    return placed(best, paths)


def _nearest_turn(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _decoded(model: Model) -> Decoded:
    return cast(Decoded, model.observation)


def _with_decoder_learned(model: Model, pairs: Examples, steps: int = DECODER_STEPS) -> Model:
    return model.but(observation=_decoded(model).learned_from(pairs, has_free_scale(model), steps))

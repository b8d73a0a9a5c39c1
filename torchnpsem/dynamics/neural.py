"""Neural networks that correct the linear model: in the place of local regression, and with lags.

At order 1 there is a network for each left-out fold, and a last one for all the data. With lags,
the default is a few small ones, each of which keeps the weights that predicted its fold best. One
of their heads gives the correction, and another scales the process noise.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchnpsem.config import Config
from torchnpsem.dynamics.base import (
    MOST_REFIT_ROWS,
    MOST_ROWS,
    CrossFitted,
    ResidualDynamics,
    box_around,
)
from torchnpsem.dynamics.ensembles import (
    BATCH_ROWS,
    EACH,
    Copies,
    Ensemble,
    Folds,
    Members,
    Perceptrons,
    call_module,
    chosen,
    drawn,
)
from torchnpsem.dynamics.training import (
    JUDGE_EVERY,
    MOST_JUDGED_ROWS,
    Judge,
    Metrics,
    OptimizerOption,
    Soap,
    check_learning_rate,
    descend,
    is_trainable,
    make_optimizer,
)
from torchnpsem.errors import InputError, check_count, optional_count
from torchnpsem.kernels.program import Value
from torchnpsem.kernels.tracer import trace
from torchnpsem.modules import Note, check_is_a_function
from torchnpsem.runtime import WORKING_COPIES, apply_linear, check_size, repeats, with_covariates
from torchnpsem.sampling import borrowed_global_generator, normal
from torchnpsem.ssm.dynamics import Catalog, Estimator

# Small weights start a smooth function; zeros in the last layer start at the linear model.
GAINS = (0.35, 0.5, 0.0)


class PlainPerceptrons(Perceptrons):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.weights, self.biases = (
            nn.ParameterList(torch.empty(0, device="cpu").float() for _ in GAINS) for _ in range(2)
        )

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        return list(zip(self.weights, self.biases, strict=True))

    def start(self, linear: Tensor, hidden: int, generator: torch.Generator) -> None:
        widths = (linear.shape[1] - 1, hidden, hidden, len(linear))
        for layer, gain in enumerate(GAINS):
            fan_in, fan_out = widths[layer : layer + 2]
            weight = normal((self.size, fan_in, fan_out), linear, generator) / fan_in**0.5
            bias = 0.5 * normal((self.size, 1, fan_out), linear, generator)
            self.weights[layer], self.biases[layer] = gain * weight, gain * bias


def _check_shapes(module: nn.Module, linear: Tensor) -> None:
    size, width = len(linear), linear.shape[1] - 1
    wanted = (
        f"The module must map rows of {width} inputs to rows of {size}: the state (with order=, "
        "that many states), then any covariates and their lagged differences "
        "(covariate_lags=0 leaves those out)."
    )
    try:
        shape = module(linear.new_zeros(1, 2, width), None).shape[1:]
    except (RuntimeError, TypeError, AttributeError) as error:
        raise InputError(f"{wanted} It failed with: {error}") from error
    if shape != (2, size):
        raise InputError(f"{wanted} For 2 rows it returned the shape {tuple(shape)}.")


# The defaults of NeuralDynamics: a refit moves a network a little, since the catalog moves too.
STEPS, LEARNING_RATE = 20, 0.004
# Times the usual steps: the first refit starts from nothing, and the last is the result.
FIRST_EFFORT, LAST_EFFORT = 8, 20


class NeuralDynamics(ResidualDynamics):
    """A network on the residual of the linear start, trained a little further at each iteration.

    Args:
        module: maps standardised rows (n, d + c) to corrections (n, d). None is a small network.
            With `order`, a row begins with that many states, oldest first.
        optimizer: an optimiser of `module`, or a function from parameters to one.
        learning_rate: of Adam, the default optimiser.
        steps: gradient steps per refit. Your own module or optimiser is refitted at each iteration;
            the default network ever more rarely.
        hidden: the width of the default network's two layers.
        folds: each run of time is smoothed by a copy of the network that never trained on it.
        lag: the least margin, in steps, that is left out around a fold.
        horizon: the steps of the free runs that a fit ends by training on; 1 is none. None tries
            that where there are covariates, and keeps it if it helps on left-out data.
    """

    history = "flat"
    trained = Note[Metrics | None]()

    def __init__(
        self,
        module: nn.Module | None = None,
        optimizer: OptimizerOption | None = None,
        learning_rate: float = LEARNING_RATE,
        steps: int = STEPS,
        hidden: int = 48,
        folds: int = 8,
        lag: int = 5,
        *,
        horizon: int | None = None,
    ) -> None:
        super().__init__(folds, check_count("lag", lag, 0))
        if module is not None and not (isinstance(module, nn.Module) and [*module.parameters()]):
            raise InputError(
                "module must be a torch.nn.Module with parameters. For a map that is already "
                "known, use FunctionDynamics."
            )
        if module is None and isinstance(optimizer, torch.optim.Optimizer):
            raise InputError(
                "An optimiser needs its module. Pass both, or for the default network a "
                "function: optimizer=lambda parameters: torch.optim.SGD(parameters, 0.1)."
            )
        self.optimizer = optimizer
        self.learning_rate = check_learning_rate(learning_rate, LEARNING_RATE, optimizer)
        self.steps, self.hidden = check_count("steps", steps), check_count("hidden", hidden)
        check_size("steps", steps, BATCH_ROWS * folds)
        check_size("hidden", hidden, WORKING_COPIES * hidden * folds)
        self.horizon = optional_count("horizon", horizon)
        self.networks: nn.Module = PlainPerceptrons(folds + 1)
        if module is not None:
            self.networks = nn.ModuleDict({"copies": Copies(module, folds)})
            self.ensemble.add_module(str(folds), module)
        self.averages = module is None

    @property
    def ensemble(self) -> Ensemble:
        found: Any = getattr(self.networks, "copies", self.networks)
        return found

    def settings(self) -> dict[str, Any]:
        names = ("learning_rate", "steps", "hidden", "folds", "lag")
        return {name: getattr(self, name) for name in names + ("horizon",) * bool(self.horizon)}

    def diagnostics(self) -> Metrics:
        return self.trained or {}

    @property
    def users_module(self) -> nn.Module | None:
        return self.ensemble.own if isinstance(self.ensemble, Copies) else None

    @property
    def own_code(self) -> bool:
        return super().own_code or self.users_module is not None

    def kernel_tensors(self) -> dict[str, Tensor] | None:
        if self.own_code or not isinstance(self.networks, Perceptrons):
            return None
        layers = [torch.cat(part, 1).detach().mT for part in self.networks.layers()]
        named = {name: getattr(self, name) for name in ("linear", "fold_ends", "lowest", "highest")}
        return named | dict(zip(("first", "second", "third"), layers, strict=True))

    def kernel_program(
        self, states: Value, covariates: Value, span: Value | None, fold: int | None
    ) -> Value:
        self._check_inherits(NeuralDynamics, "predict", "correction")
        if not isinstance(copies := self.ensemble, Copies):
            return super().kernel_program(states, covariates, span, fold)
        module = copies.own if fold is None else copies.folds[fold]

        def mean(*parts: Tensor) -> Tensor:
            inputs = torch.cat(parts, 1)
            correction = call_module(module, inputs.clamp(self.lowest, self.highest))
            return apply_linear(self.linear, inputs).add(correction, alpha=self.strength)

        return trace(mean, states, covariates)

    def kernel_folds(self, times: Tensor) -> tuple[int, Tensor] | None:
        held = isinstance(self.ensemble, Copies) and self.ensemble.folds
        return (self.folds, self.cut.of(times)) if held else None

    def optimizers(self) -> list[torch.optim.Optimizer]:
        return self.ensemble.optimizers()

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        super().reset(linear, generator)
        with borrowed_global_generator(generator):
            if isinstance(self.networks, PlainPerceptrons):
                self.networks.start(linear, self.hidden, generator)
            else:
                _check_shapes(self.ensemble, linear)
        self.go_on()

    def go_on(self) -> None:
        self.ensemble.hold(False)
        trained = self.networks if self.users_module is None else self.users_module
        self.ensemble.optimizer = make_optimizer(self.optimizer, trained, self.learning_rate)

    def finish(self) -> None:
        self.ensemble.hold(False)

    def correction(self, inputs: Tensor, members: Members) -> Tensor:
        return self.ensemble(inputs.clamp(self.lowest, self.highest), members)

    def refit(self, catalog: Catalog) -> None:
        pairs, ensemble = catalog.pairs(MOST_ROWS), self.ensemble
        inputs, (residuals, _, margin) = pairs.inputs, self.cut_into_folds(pairs, catalog.memory)
        times = LAST_EFFORT if catalog.final else FIRST_EFFORT if catalog.iteration == 0 else 1
        steps = repeats(times) * self.steps
        allowed = ~self.cut.near(pairs.times, ensemble.size, margin)
        batches = drawn(allowed, catalog.generator, steps, BATCH_ROWS)
        spread = residuals.square().mean(0).sqrt().clamp_min(1e-6)

        def loss(members: int | slice, step: int) -> Tensor:
            rows = batches[members, step].view(-1, BATCH_ROWS)
            return (
                ((ensemble(inputs[rows], members) - residuals[rows]) / spread).square().mean((1, 2))
            )

        ensemble.hold(not catalog.unseen)
        if is_trainable(ensemble):
            with borrowed_global_generator(catalog.generator):
                if (module := self.users_module) is not None:
                    check_is_a_function(partial(call_module, module), inputs[0], "The module")
                self.trained = ensemble.descend(loss, steps)


# Repeated values would otherwise drive the scale of the noise to zero.
LOG_SCALE_RANGE = 5.0


def _bounded(log_scale: Tensor) -> Tensor:
    return LOG_SCALE_RANGE * (log_scale / LOG_SCALE_RANGE).tanh()


# The mean matters more than the scale, and the two share their hidden layers.
SCALE_SHARE = 0.5


def _training_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    """The mean's error counts as 1 / std. Under 1 / std^2 it would give up on the hard steps."""
    change, log_scale = outputs.chunk(2, -1)
    squares, log_scale = (targets - change).square(), _bounded(log_scale)
    shrink = (-log_scale).exp()
    weight = shrink.detach()
    weight = weight / (weight * squares.detach()).mean(1, keepdim=True).clamp_min(1e-12)
    scale_loss = squares.detach() * shrink.square() / 2 + log_scale
    return (squares * weight / 2 + SCALE_SHARE * scale_loss).mean((1, 2))


def _left_out_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    """Return for each member the mean of a constant and a varying noise's log loss."""
    change, log_scale = outputs.chunk(2, -1)
    squares, log_scale = (targets - change).square(), _bounded(log_scale)
    # The tails are heavy, so that one wild row cannot decide which weights are kept.
    varying = log_scale + 4.5 * (squares * (-2 * log_scale).exp() / 6).log1p()
    return (varying.mean(1) + squares.mean(1).log() / 2).mean(1)[:, None, None]


class PackedPerceptrons(Perceptrons):
    """A layer is (M, inputs + 1, outputs), with the bias last."""

    size = 4  # Each network then learns from three quarters of the data.

    def __init__(self, *layers: Tensor) -> None:
        super().__init__()
        for number, layer in enumerate(layers):
            self.register_parameter(str(number), nn.Parameter(layer.detach().clone()))

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        return [(layer[:, :-1], layer[:, -1:]) for layer in self.parameters()]


# Folds alternate in runs that outlast the memory, so that each sees every regime.
LONGEST_FOLD_RUN = 100
# The first refit starts from nothing. Later catalogs differ from it only a little.
FIRST_FOLD_STEPS, LATER_FOLD_STEPS = 400, 100
# The highest rate at which chaotic maps still train steadily.
FOLD_RATE, WEIGHT_DECAY = 0.01, 0.05
# A linear series stops early: so many steps without this gain in the left-out loss.
PATIENCE, LEAST_LOSS_GAIN = 120, 0.001


class FoldNetworks(CrossFitted):
    """`effort` and `pace` multiply the usual number of steps and the usual learning rate."""

    history, scales_noise = "many", True
    run = Note[int]()  # the folds take runs of so many steps in turn
    trained = Note[Metrics | None]()
    unit: Tensor  # (d,): the size of what the linear model leaves
    level: Tensor  # (d,): the log of the typical standard deviation, in that unit

    def __init__(
        self, hidden: int = 32, effort: float = 1.0, pace: float = 1.0, horizon: int | None = None
    ) -> None:
        super().__init__("unit", "level", "lowest", "highest")
        self.hidden, self.effort, self.pace, self.horizon = hidden, effort, pace, horizon
        self.layers = PackedPerceptrons(*[self.unit] * 3)

    def settings(self) -> dict[str, Any]:
        return {"hidden": self.hidden, "effort": self.effort, "pace": self.pace}

    def diagnostics(self) -> Metrics:
        return self.trained or {}

    @property
    def ensemble(self) -> Ensemble:
        return self.layers

    @property
    def cut(self) -> Folds:
        return Folds.even(self.layers.size, self.layers.size * (self.run or 1), self.unit.device)

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        members, width = self.layers.size, linear.shape[1] - 1
        inner = (
            normal((members, count + 1, self.hidden), linear, generator) / (count + 1) ** 0.5
            for count in (width, self.hidden)
        )
        # The last layer sees the inputs too, so that it can undo the linear model exactly.
        last = linear.new_zeros(members, self.hidden + width + 1, 2 * len(linear))
        self.layers = PackedPerceptrons(*inner, last)
        self.forget_notes()

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        return self.predict_with_scale(cloud, covariates, times)[0]

    def predict_with_scale(
        self, cloud: Tensor, covariates: Tensor, times: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        rows = with_covariates(cloud, covariates).clamp(self.lowest, self.highest)
        outputs = self.layers(rows.unflatten(0, cloud.shape[:2]), self.members(times))
        change, log_scale = outputs.chunk(2, -1)
        return self.unit * change, (_bounded(log_scale) - self.level).exp()

    def kernel_program(
        self, states: Value, covariates: Value, span: Value | None, fold: int | None
    ) -> Value:
        own = self if fold is None else self.member(fold)

        def both(x: Tensor, z: Tensor) -> Tensor:
            parts: Any = own.predict_with_scale(x[None], z, None)
            return torch.cat(parts, 2)[0]

        return trace(both, states, covariates)

    def kernel_folds(self, times: Tensor) -> tuple[int, Tensor] | None:
        return (self.layers.size, self.cut.of(times)) if self.only_fold is None else None

    def refit(self, catalog: Catalog) -> None:
        if catalog.final:
            return  # Each member already holds its best weights.
        pairs, fresh = catalog.pairs(MOST_REFIT_ROWS), self.run is None
        inputs, layers = pairs.inputs, PackedPerceptrons(*self.layers.parameters())
        self.lowest, self.highest = box_around(inputs)
        if fresh:
            self.unit = pairs.successors.square().mean(0).sqrt().clamp_min(1e-6)
            self.run = min(LONGEST_FOLD_RUN, max(catalog.steps // (4 * layers.size), 1))
        steps = repeats(FIRST_FOLD_STEPS if fresh else LATER_FOLD_STEPS)
        steps = math.ceil(self.effort * steps * min(len(pairs) / pairs.paths / 2000, 1) ** 0.5)
        targets, own = pairs.successors / self.unit, self.cut.near(pairs.times, layers.size)
        count = min(len(inputs) // layers.size + 1, MOST_JUDGED_ROWS)
        judged = chosen(own, torch.arange(count).to(inputs).expand(layers.size, -1) / count)
        batches = drawn(~own, catalog.generator, steps, BATCH_ROWS)

        def at(rows: Tensor) -> tuple[Tensor, Tensor]:
            return layers(inputs[rows], EACH), targets[rows]

        judge = Judge(lambda: _left_out_loss(*at(judged)), JUDGE_EVERY, PATIENCE, LEAST_LOSS_GAIN)
        optimizer = Soap(layers.trainable(), self.pace * FOLD_RATE, WEIGHT_DECAY)
        self.trained = descend(
            lambda step: _training_loss(*at(batches[:, step])), optimizer, steps, judge=judge
        )
        sample = inputs[:: 1 + len(inputs) // MOST_JUDGED_ROWS].expand(layers.size, -1, -1)
        log_scales = _bounded(layers(sample, EACH).chunk(2, -1)[1])
        self.layers, self.level = layers, (2 * log_scales).exp().mean((0, 1)).log() / 2


def estimator_with_lags(config: Config, given: Estimator) -> Estimator:
    """On real series the networks beat local regression, so they are the default with lags."""
    if "dynamics" in config.left_out:
        return FoldNetworks()
    if not isinstance(given, NeuralDynamics) or given.own_code or given.optimizer is not None:
        return given
    return FoldNetworks(
        given.hidden, given.steps / STEPS, given.learning_rate / LEARNING_RATE, given.horizon
    )

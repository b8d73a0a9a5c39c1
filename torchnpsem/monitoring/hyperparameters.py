"""The settings that a run really has, as TensorBoard's HParams lists them."""

from collections.abc import Iterator
from typing import Any

from torchnpsem.fitting.run import Run

OPTIMIZER_SETTINGS = ("weight_decay", "momentum")


def hyperparameters(run: Run) -> dict[str, Any]:
    """What was left to the data is shown as it came out, and what has no effect is left out."""
    parameters, settings = run.parameters, run.model.settings
    dynamics, layout = parameters.dynamics, parameters.layout
    unused, own = dynamics.unused_settings(), settings["dynamics"]["settings"]
    if run.problem.unseen and dynamics.users_module is not None:
        unused |= {"folds", "lag"}
    own.pop("learning_rate", None)
    if layout is not None and not layout.strength and dynamics.history != "own":
        settings["dynamics"], own = "LinearDynamics", {}
    for name in unused:
        own.pop(name, None)
    for optimizer in dynamics.optimizers()[-1:]:
        group = optimizer.param_groups[0]
        own |= {"optimizer": type(optimizer).__name__, "learning_rate": float(group["lr"])}
        own |= {name: group[name] for name in OPTIMIZER_SETTINGS if group.get(name)}
    if weights := sum(part.numel() for part in named_weights(run).values()):
        own["weights"] = weights
    del settings["left_out"]
    if not parameters.encoder.covariate_count:
        del settings["covariate_lags"]
    if "Q" in run.problem.config.left_out:
        settings["Q"] = parameters.forms.Q.kind
    seasons = ", ".join(f"{period:.4g}" for period in layout.seasons) if layout else ""
    return settings | {"order": parameters.order, "seasons": seasons or "none"} | run.options


def named_weights(run: Run) -> dict[str, Any]:
    """Return those that are trained. A user's go by the names that they have in their module."""
    dynamics = run.parameters.dynamics
    module = dynamics if dynamics.users_module is None else dynamics.users_module
    decoder = run.parameters.decoder
    named = [
        *module.named_parameters(),
        *(() if decoder is None else decoder.named_parameters("decoder")),
    ]
    return {name: part for name, part in named if part.requires_grad}


def flattened(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, dict) and name not in ("observation", "bounds"):
            yield name, value["kind"]
            yield from ((f"{name}.{key}", item) for key, item in flattened(value["settings"]))
        elif value is not None:
            yield name, value if isinstance(value, bool | int | float | str) else str(value)

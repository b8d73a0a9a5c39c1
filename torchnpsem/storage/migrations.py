"""Bringing the contents of an older file up to the present format."""

import json
from typing import Any

from torchnpsem.data.observer import read_per_step
from torchnpsem.errors import InputError

ADDED_IN_2 = {"order": 1, "seasons": [], "fit_uncertainty": True, "left_out": []}
ADDED_IN_3 = {"drift": False, "volatility": False, "observation": "gaussian", "bounds": None}


def migrated(contents: dict[str, Any]) -> dict[str, Any]:
    if contents["kind"] == "model":
        return contents | {"settings": ADDED_IN_2 | ADDED_IN_3 | contents["settings"]}
    # A checkpoint of format 1 has no layout, so it goes on at order 1 as it stands.
    return contents


def as_model(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return the contents of a model file for the model as it stands in a checkpoint."""
    state, pool = checkpoint["model"], checkpoint["state"]["pool"]
    order = (
        json.loads(bytes(state["layout._extra_state"].tolist()))["order"]
        if "layout._extra_state" in state
        else 1
    )
    state = state | {"last_state": pool[-1, -order:].flatten()}
    settings = checkpoint.get("configuration") or _configured(checkpoint)
    return {"state": state, "settings": ADDED_IN_3 | settings}


def _configured(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """An older checkpoint has only plain settings, with a digest in the place of a large array."""
    settings = ADDED_IN_2 | checkpoint["settings"]
    del settings["precision"]
    for name in "QRH":
        if isinstance(value := settings[name], str) and value.startswith("array"):
            raise InputError(
                f"This checkpoint does not hold its {name}. Resume its fit, and save the model."
            )
        if isinstance(value, list | float):
            settings[name] = read_per_step(value, name)
    return settings

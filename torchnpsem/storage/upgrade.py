"""Bringing what earlier releases stored up to the present format. Nothing else knows of those.

It goes by the keys that it finds, since a bare state dict has no version.
"""

from collections.abc import Mapping
from typing import Any

import torch

from torchnpsem.data.options import read_per_step
from torchnpsem.errors import InputError
from torchnpsem.modules import packed_notes, unpacked_notes

ADDED_IN_2 = {"order": 1, "seasons": [], "fit_uncertainty": True, "left_out": []}
ADDED_IN_3 = {"drift": False, "volatility": False, "observation": "gaussian", "bounds": None}

# Up to format 3, one "layout" held the VAR and the baseline.
BASELINE_BUFFERS = {
    "baseline": "weights",
    "baseline_errors": "errors",
    "persistence": "persistence",
    "spread": "spread",
}
BASELINE_NOTES = ("seasons", "origins", "end", "terms")


def upgrade(state: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a state dict with today's keys. Those of the model begin with `prefix`."""
    found, old = {}, f"{prefix}layout."
    for key, value in state.items():
        name = key.removeprefix(old)
        if key == f"{prefix}_extra_state":
            found[key] = packed_notes(_split_columns(unpacked_notes(value)))
        elif not key.startswith(old):
            found[key] = value
        elif name in BASELINE_BUFFERS:
            found[f"{prefix}baseline.{BASELINE_BUFFERS[name]}"] = value
        elif name == "_extra_state":
            notes = unpacked_notes(value)
            moved = {note: notes.pop(note) for note in BASELINE_NOTES}
            found |= {
                f"{prefix}baseline.{name}": packed_notes(moved),
                f"{prefix}var.{name}": packed_notes(notes),
            }
        else:
            found[f"{prefix}var.{name}"] = value
    return found


def _split_columns(notes: dict[str, Any]) -> dict[str, Any]:
    """Up to format 3, one note held each column's measure, drift and volatility."""
    for column in notes.pop("columns", ()):
        measure = dict(column["measure"])
        measure["transform"] = measure.pop("warp")
        notes.setdefault("measures", []).append(measure)
        for kind, own in (("", column), ("linear_", column["linear"] or column)):
            if column["lags"] is not None:
                drift = {name: own[name] for name in ("states", "break_share", "last", "centre")}
                notes.setdefault(f"{kind}drifts", []).append(drift | {"lags": column["lags"]})
                notes.setdefault(f"{kind}volatilities", []).append(own["volatility"])
    return notes


def upgraded_file(contents: dict[str, Any]) -> dict[str, Any]:
    """Do so for a model, a checkpoint or a stream. A stream's entries have not changed."""
    if contents["kind"] == "model":
        return contents | {
            "settings": ADDED_IN_2 | ADDED_IN_3 | contents["settings"],
            "state": upgrade(contents["state"]),
        }
    if "journal" in contents or contents["kind"] != "checkpoint":
        return contents
    reservoir = contents.get("kept", {}).get("batches", {}).get("series", {})
    if "H" in reservoir and "pivots" not in reservoir:
        reservoir.setdefault("centres", torch.zeros_like(reservoir["values"]))
    return contents | {"model": upgrade(contents["model"])}


def as_model(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return the contents of a model file for the model as it stands in a checkpoint."""
    if "journal" in checkpoint:
        raise InputError(
            "This checkpoint is of a fit that had no model yet. Resume that fit first."
        )
    state, pool = checkpoint["model"], checkpoint["state"]["pool"]
    order = unpacked_notes(state["var._extra_state"])["order"] if "var._extra_state" in state else 1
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

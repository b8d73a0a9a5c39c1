"""Bringing the contents of an older file up to the present format."""

from typing import Any


def migrated(contents: dict[str, Any]) -> dict[str, Any]:
    if contents["format_version"] == 1 and contents["kind"] == "model":
        added = {"order": 1, "seasons": [], "fit_uncertainty": True, "left_out": []}
        return contents | {"settings": contents["settings"] | added}
    # A checkpoint of format 1 has no layout, so it goes on at order 1 as it stands.
    return contents

"""Names for the columns of a result."""

from collections.abc import Collection, Sequence


def told_apart(names: Sequence[str], kept: Collection[int] = ()) -> list[str]:
    """Lengthen by underscores each name that is taken: by an earlier one, or at a `kept` place."""
    found, taken = list(names), {names[place] for place in kept}
    for place in (place for place in range(len(names)) if place not in kept):
        while found[place] in taken:
            found[place] += "_"
        taken.add(found[place])
    return found

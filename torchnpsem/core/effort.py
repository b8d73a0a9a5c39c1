"""One value that shortens inner loops, and what they keep, for checks of all but its accuracy.

Every line still runs, but fewer times. It is no option: the results are poor.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

_share = 1.0


def repeats(usual: int) -> int:
    return math.ceil(_share * usual)


@contextmanager
def effort(share: float) -> Iterator[None]:
    """Take this share of the usual repeats, in the whole process."""
    global _share
    before, _share = _share, share
    try:
        yield
    finally:
        _share = before

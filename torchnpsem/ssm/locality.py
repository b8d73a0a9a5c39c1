"""A state whose components are sites on a line or a ring."""

from typing import NamedTuple


class Locality(NamedTuple):
    radius: float  # in sites: a value's weight falls off as a Gaussian of this width
    periodic: bool
    members: int  # of the ensemble that filters such a state

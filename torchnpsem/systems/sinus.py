"""The paper's one-dimensional example."""

from torch import Tensor

from torchnpsem.dynamics.known import FunctionDynamics
from torchnpsem.systems.base import System


class Sinus(System):
    """x_t = sin(3 x_{t-1}) + N(0, Q), observed with noise N(0, R).

    Args:
        Q: the variance of each component's process noise.
        R: the variance of its observation noise.
    """

    names, origin = ("x",), (0.5,)

    def __init__(self, Q: float = 0.1, R: float = 0.1) -> None:
        super().__init__(Q, R)

    def dynamics(self) -> FunctionDynamics:
        return FunctionDynamics(_sine_of_thrice)


def _sine_of_thrice(x: Tensor) -> Tensor:
    return (3 * x).sin()

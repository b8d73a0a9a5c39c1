"""Linear recursions in log T rounds of batched operations instead of T steps."""

from collections.abc import Callable

import torch
from torch import Tensor

Parts = tuple[Tensor, ...]


def scan(
    steps: Parts,
    compose: Callable[[Parts, Parts], Parts],
    advance: Callable[[Parts, Parts], Parts],
    outputs: int,
) -> Parts:
    """Return the state after each step of a recursion whose first step ignores its input.

    `compose(earlier, later)` merges two steps into one and `advance(state, step)` applies one.
    The first `outputs` parts of a step are the state that it gives when it ignores its input.
    """
    count = len(steps[0])
    if count == 1:
        return steps[:outputs]
    pairs = compose(_each(steps, slice(0, count - 1, 2)), _each(steps, slice(1, None, 2)))
    odd = scan(pairs, compose, advance, outputs)
    even = advance(_each(odd, slice((count - 1) // 2)), _each(steps, slice(2, None, 2)))
    states = tuple(torch.empty_like(part) for part in steps[:outputs])
    for state, first, odd_part, even_part in zip(states, steps, odd, even, strict=False):
        state[0], state[1::2], state[2::2] = first[0], odd_part, even_part
    return states


def backward_affine(gains: Tensor, offsets: Tensor, spreads: Tensor | None = None) -> Parts:
    """Solve x_t = offset_t + G_t x_{t+1}, and P_t = spread_t + G_t P_{t+1} G_t', from the end."""

    def advance(state: Parts, step: Parts) -> Parts:
        gain = step[-1]
        mean = torch.baddbmm(step[0], gain, state[0])
        if spreads is None:
            return (mean,)
        return mean, torch.baddbmm(step[1], gain @ state[1], gain.mT)

    def compose(earlier: Parts, later: Parts) -> Parts:
        return *advance(earlier, later), later[-1] @ earlier[-1]

    steps = tuple(part.flip(0) for part in (offsets, spreads, gains) if part is not None)
    return tuple(part.flip(0) for part in scan(steps, compose, advance, len(steps) - 1))


def _each(parts: Parts, steps: slice) -> Parts:
    return tuple(part[steps] for part in parts)

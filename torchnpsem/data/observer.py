"""The user's `H=`: checking it, and finding the scale of a state that is seen only through it."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor, nn

from torchnpsem.config import Observer
from torchnpsem.core.modes import evaluating
from torchnpsem.core.runtime import has_float64, placed
from torchnpsem.data.inputs import as_array
from torchnpsem.errors import InputError


def read_per_step(option: Any, name: str) -> Tensor:
    """Read an array, or a list of per-step arrays, one for each sequence."""
    if isinstance(option, list | tuple) and option and getattr(option[0], "ndim", 0) > 0:
        arrays = [as_array(part, name) for part in option]
        # Equal parts with one dimension less than a per-step array are its rows.
        rows = len({array.shape for array in arrays}) == 1 and arrays[0].ndim < 3
        if rows and (name == "H" or len(arrays[0]) == arrays[0].shape[-1] <= len(arrays)):
            return torch.tensor(np.stack(arrays), dtype=torch.float64)
        if len({array.shape[1:] for array in arrays}) > 1:
            raise InputError(f"The parts of {name} differ in shape. Give all the same columns.")
        return torch.tensor(np.concatenate(arrays), dtype=torch.float64)
    return torch.tensor(as_array(option, name).copy(), dtype=torch.float64)


def read_H(option: Any) -> Tensor | Observer | None:
    if option is None or callable(option):
        return option
    H = read_per_step(option, "H")
    if H.ndim not in (2, 3) or not H.isfinite().all() or not H.any():
        raise InputError(
            "H must be None, a function, or a finite, nonzero matrix of shape (p, d) or "
            f"(T, p, d). It has shape {tuple(H.shape)}."
        )
    return H


def matrices_for(H: Tensor, steps: int, width: int) -> Tensor:
    """Return H as (T, p, d)."""
    if H.shape[-2] != width or (H.ndim == 3 and len(H) != steps):
        raise InputError(
            f"H has shape {tuple(H.shape)}, but y has {steps} steps of {width} columns. Give H "
            f"the shape ({width}, d) or ({steps}, {width}, d); for new data, pass H= in the call."
        )
    return H.expand(steps, -1, -1)


def scale_through_matrices(H: Tensor, values: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Return the state's centre and spread, from values (T, p) of the given spread."""
    operator = (H / spread.unsqueeze(1) * ~values.isnan().unsqueeze(-1)).flatten(0, 1)
    sizes = (operator.square().sum(0) / len(H)).sqrt()
    seen = sizes > 0
    sizes = torch.where(seen, sizes, sizes[seen].mean())
    scaled = (values / spread).nan_to_num().flatten().unsqueeze(1)
    centre = (
        torch.linalg.lstsq(operator / sizes, scaled, driver="gelsd").solution.squeeze(1) / sizes
    )
    left = (scaled.squeeze(1) - operator @ centre).square().sum() / (~values.isnan()).sum()
    return centre, (left.sqrt() if left > 1e-20 else 1.0) / sizes


def jacobians(function: Observer, states: Tensor, step: Tensor | float) -> Tensor:
    """Return central differences (n, p, d), so that `function` need not be differentiable."""
    moves = torch.eye(states.shape[1], dtype=states.dtype, device=states.device) * step
    columns = [(function(states + move) - function(states - move)) / 2 for move in moves]
    return (torch.stack(columns, -1) / step).nan_to_num(0.0, 0.0, 0.0)


def scale_through_function(
    function: Observer, size: int, centre: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    """Find a state that gives the observations' centre, and the spread that gives theirs."""

    def misfit(state: np.ndarray) -> np.ndarray:
        fitted = function(torch.from_numpy(state).unsqueeze(0))[0]
        return ((fitted - centre) / spread).nan_to_num(1e6, 1e6, -1e6).numpy()

    # From one rather than zero, where an even function is flat.
    state = torch.from_numpy(least_squares(misfit, np.ones(size), diff_step=1e-3).x)
    sizes = torch.ones(size, dtype=torch.float64)
    for _ in range(8):
        slopes = jacobians(function, state.unsqueeze(0), 0.5 * sizes)[0] / spread.unsqueeze(1)
        norms = slopes.norm(dim=0)
        sizes = torch.where(norms > 0, (sizes / norms).sqrt(), sizes)
    return state, torch.where(norms > 0, sizes, sizes[norms > 0].mean().nan_to_num(1.0))


def dtype_for(function: object, data_dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The user's code is called in the float type of its parameters, or else of the data."""
    parameters = function.parameters() if isinstance(function, nn.Module) else ()
    default = data_dtype if has_float64(device) else torch.float32
    return next((parameter.dtype for parameter in parameters), default)


def call_H(
    function: Observer, rows: Tensor, width: int, data_dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Apply the user's H to states (n, d), and check that it gives (n, `width`)."""
    remedy = (
        f"H must map states of shape (n, {rows.shape[1]}) to a tensor of shape (n, {width}). "
        "If the state has another size, give it as state_dim=."
    )
    try:
        with evaluating(function):
            values = function(placed(rows, device, dtype_for(function, data_dtype, device)))
    except (IndexError, RuntimeError) as error:
        raise InputError(f"{remedy} It failed with: {error}") from error
    shapes = [(len(rows), width), (len(rows),)] if width == 1 else [(len(rows), width)]
    if not isinstance(values, Tensor) or values.shape not in shapes:
        raise InputError(f"{remedy} It returned {getattr(values, 'shape', type(values))}.")
    return values.reshape(len(rows), width)

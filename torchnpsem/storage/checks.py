"""Whether what a file holds can be a model. A sound archive may still hold anything."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from torchnpsem.core.files import PathLike
from torchnpsem.errors import InputError
from torchnpsem.ssm.decoder import LinearDecoder
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.shared import SharedLayout

# No setting, and no size in a note, comes near this.
LARGEST_COUNT = 100_000
SIZES = (
    "folds",
    "hidden",
    "members",
    "particles",
    "trajectories",
    "reach",
    "covariate_lags",
    "order",
)


@contextmanager
def contents_doubted(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
        ArithmeticError,
        AssertionError,
    ) as error:
        raise InputError(
            f"{path} lacks something, or holds what no fit writes ({type(error).__name__}: "
            f"{str(error)[:100]}). Restore a copy, or remove it and fit again."
        ) from error


def check_sizes(value: Any, name: Any = "") -> None:
    """Refuse whatever would take far more memory than the file does."""
    if isinstance(value, Tensor):
        if value.numel() * value.element_size() > value.untyped_storage().nbytes() + 2**20:
            raise ValueError(f"{name} has the shape {tuple(value.shape)}, but not its values")
    elif isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            check_sizes(item, key)
    elif name in SIZES and isinstance(value, int) and value > LARGEST_COUNT:
        raise ValueError(f"{name} is {value}")


def check_parameters(parameters: Parameters) -> None:
    encoder, layout = parameters.encoder, parameters.layout
    size, width, features = len(encoder.states), len(encoder.observations), len(encoder.features)
    wanted = {
        "Q": (parameters.Q, (size, size)),
        "R": (parameters.R, (width, width)),
        "the linear start": (parameters.linear.coefficients, (size, size + features + 1)),
        "its Q": (parameters.linear.Q, (size, size)),
        "its R": (parameters.linear.R, tuple(parameters.smoothed_R.shape)),
        "the state's spread": (encoder.states.spread.log(), (size,)),
        "the values' spread": (encoder.observations.spread.log(), (width,)),
        "the state's centre": (encoder.states.shift, (size,)),
    }
    if layout is not None:
        lags = layout.order * (1 if parameters.shares else size)
        wanted["the lags"] = (layout.weights, (size, lags + layout.terms.direct.stop))
        wanted["the baseline"] = (layout.baseline, (layout.terms.days.stop, size))
    if isinstance(parameters.decoder, LinearDecoder):
        wanted["the decoder"] = (parameters.decoder.coefficients, (width, size + 1))
    if isinstance(layout, SharedLayout):
        rank, windows = len(layout.blur), layout.windows.shape[-1]
        wanted["the loadings"] = (layout.loadings, (size, rank))
        wanted["the axes"] = (layout.axes, (size, rank))
        wanted["the windows"] = (layout.windows, (layout.order, windows))
        wanted["the factors' reach"] = (layout.reach, (size, windows * rank))
    for name, (tensor, shape) in wanted.items():
        if tensor.shape != shape or not tensor.isfinite().all():
            raise ValueError(f"{name} is not finite, or not of the shape {shape}")
    if not size or any((noise.diagonal() <= 0).any() for noise in (parameters.Q, parameters.R)):
        raise ValueError("a variance is not positive")
    if not encoder.user_dtype.is_floating_point or len(encoder.names or range(width)) != width:
        raise ValueError("the columns are not described")
    if not parameters.dynamics.own_code and layout is None:
        cloud = parameters.Q.new_zeros(1, 1, size)
        if (
            not parameters.dynamics.predict(cloud, cloud.new_zeros(1, features), None)
            .isfinite()
            .all()
        ):
            raise ValueError("the dynamics are not finite")

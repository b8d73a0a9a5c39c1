"""Model and checkpoint files: written whole or not at all, and read without running code.

A sound archive may still hold anything, so its contents are checked. Those of an older format are
then brought up to the present one.
"""

import hashlib
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchnpsem.errors import InputError
from torchnpsem.io.files import PathLike, write_atomically
from torchnpsem.model.model import Model
from torchnpsem.ssm.decoder import LinearDecoder
from torchnpsem.ssm.factors import FactorVAR
from torchnpsem.storage.upgrade import upgraded_file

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
def contents_checked(path: PathLike) -> Iterator[None]:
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


def check_parameters(parameters: Model) -> None:
    encoder, var = parameters.encoder, getattr(parameters.transition, "var", None)
    linear, baseline = parameters.transition.linear, parameters.trend.baseline
    size, width, features = len(encoder.states), len(encoder.observations), len(encoder.features)
    wanted = {
        "Q": (parameters.Q, (size, size)),
        "R": (parameters.R, (width, width)),
        "the linear start": (linear.coefficients, (size, size + features + 1)),
        "its Q": (linear.Q, (size, size)),
        "its R": (linear.R, tuple(parameters.observation.shown_noise[0].shape)),
        "the state's spread": (encoder.states.spread.log(), (size,)),
        "the values' spread": (encoder.observations.spread.log(), (width,)),
        "the state's centre": (encoder.states.shift, (size,)),
    }
    if var is not None:
        lags = var.order * (1 if isinstance(var, FactorVAR) else size)
        wanted["the lags"] = (var.weights, (size, lags + baseline.terms.direct.stop))
        wanted["the baseline"] = (baseline.weights, (baseline.terms.days.stop, size))
    if isinstance(decoder := parameters.observation.modules.get("decoder"), LinearDecoder):
        wanted["the decoder"] = (decoder.coefficients, (width, size + 1))
    if isinstance(var, FactorVAR):
        rank, windows = len(var.blur), var.windows.shape[-1]
        wanted["the loadings"] = (var.loadings, (size, rank))
        wanted["the axes"] = (var.axes, (size, rank))
        wanted["the windows"] = (var.windows, (var.order, windows))
        wanted["the factors' reach"] = (var.reach, (size, windows * rank))
    for name, (tensor, shape) in wanted.items():
        if tensor.shape != shape or not tensor.isfinite().all():
            raise ValueError(f"{name} is not finite, or not of the shape {shape}")
    if not size or any((noise.diagonal() <= 0).any() for noise in (parameters.Q, parameters.R)):
        raise ValueError("a variance is not positive")
    if not encoder.user_dtype.is_floating_point or len(encoder.names or range(width)) != width:
        raise ValueError("the columns are not described")
    if not parameters.dynamics.own_code and var is None:
        cloud = parameters.Q.new_zeros(1, 1, size)
        if (
            not parameters.dynamics.predict(cloud, cloud.new_zeros(1, features), None)
            .isfinite()
            .all()
        ):
            raise ValueError("the dynamics are not finite")


FORMAT_VERSION = 4
# We pack nothing, and weights hardly shrink if someone else does.
MOST_PACKING = 50


def write_file(path: PathLike, kind: str, contents: dict[str, Any]) -> None:
    write_atomically(Path(path), file_contents(kind, contents))


def file_contents(kind: str, contents: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    contents = {"format_version": FORMAT_VERSION, "kind": kind, **contents}
    torch.save(contents | {"checksum": checksum(contents)}, buffer)
    return buffer.getvalue()


def read_file(path: PathLike, kind: str, *others: str) -> dict[str, Any]:
    """Read a file of that kind, or of one of the `others`."""
    try:
        # torch.load does not verify checksums, so a damaged number would pass unseen.
        with zipfile.ZipFile(path) as archive:
            if (
                sum(part.file_size for part in archive.infolist())
                > MOST_PACKING * Path(path).stat().st_size
            ):
                raise ValueError("it unpacks to far more than it holds")
            if archive.testzip() is not None:
                raise ValueError("a checksum does not match")
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(
            f"Cannot open the {kind} {path}: {error.strerror}. Check the path."
        ) from error
    except Exception as error:  # A damaged archive can raise nearly anything.
        raise InputError(
            f"{path} is not a whole torchnpsem {kind}: it is truncated, damaged or another kind "
            "of file. Restore a copy, or remove it and fit again."
        ) from error
    if not isinstance(contents, dict) or not isinstance(contents.get("format_version"), int):
        raise InputError(f"{path} is not a torchnpsem {kind}. Give a file that torchnpsem wrote.")
    if contents["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {contents['format_version']}, newer than the version "
            f"{FORMAT_VERSION} that this release reads. Upgrade torchnpsem."
        )
    if contents.get("kind") not in (kind, *others):
        raise InputError(
            f"{path} is a {contents.get('kind')}, not a {kind}. A checkpoint continues a fit; "
            "a model is what `save` writes (model.pt). Give the other file."
        )
    with contents_checked(path):
        return _verified(path, contents)


def _verified(path: PathLike, contents: dict[str, Any]) -> dict[str, Any]:
    check_sizes(contents)
    # The archive's own checksums leave out its directory, where a flipped bit can swap two parts.
    stored = contents.pop("checksum", None)
    if (contents["format_version"] > 1 or stored is not None) and stored != checksum(contents):
        raise InputError(
            f"{path} is damaged or was edited: its checksum does not match. Restore a copy, or "
            "remove it and fit again."
        )
    return upgraded_file(contents)


def checksum(value: Any) -> str:
    """Hash nested containers of tensors and plain values. It is part of the format."""
    if isinstance(value, Tensor):
        label = f"{value.dtype}{tuple(value.shape)}".encode()
        data = (
            label
            + value.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy().tobytes()
        )
    elif isinstance(value, dict | list | tuple):
        items = [x for pair in value.items() for x in pair] if isinstance(value, dict) else value
        data = "".join(map(checksum, items)).encode()
    else:
        data = repr(value).encode()
    return hashlib.sha256(data).hexdigest()


def digest(*tensors: Tensor | None) -> str:
    hashed = hashlib.sha256()
    for tensor in tensors:
        if tensor is not None:
            values = tensor.cpu().double().nan_to_num(torch.inf).contiguous().numpy()
            hashed.update(str(values.shape).encode() + values.tobytes())
    return hashed.hexdigest()

"""Model and checkpoint files: written whole or not at all, and read without running code."""

import hashlib
import io
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchnpsem.core.files import PathLike, write_atomically
from torchnpsem.errors import InputError
from torchnpsem.storage.checks import check_sizes, contents_doubted
from torchnpsem.storage.migrations import migrated

FORMAT_VERSION = 3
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
    with contents_doubted(path):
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
    return migrated(contents)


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

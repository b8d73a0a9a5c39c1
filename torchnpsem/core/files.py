"""Writing a file so that a crash or a full disk leaves the old one as it was."""

import os
from contextlib import suppress
from pathlib import Path

from torchnpsem.errors import WriteError

PathLike = str | os.PathLike[str]


def write_atomically(path: Path, contents: bytes) -> None:
    path = path.resolve()
    # Renaming over a device or a pipe would replace it.
    ordinary = path.is_file() or not path.exists()
    partial = path.with_name(f".{path.name}.partial") if ordinary else path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(contents)
            file.flush()
            if ordinary:
                os.fsync(file.fileno())
        if ordinary:
            partial.replace(path)
    except OSError as error:
        if ordinary:
            with suppress(OSError):
                partial.unlink()
        raise WriteError(
            f"Cannot write {path}: {error.strerror}. Any earlier file there is unchanged. Free "
            "some disk space, or choose another path."
        ) from error

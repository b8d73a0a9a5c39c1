"""Writing files so that a crash, a full disk or another writer leaves the old ones as they were.

Each is written under a temporary name beside its place, flushed, and then renamed.
"""

import os
import secrets
import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from torchnpsem.errors import WriteError

PathLike = str | os.PathLike[str]


def write_atomically(path: Path, contents: bytes) -> None:
    write_together({path: contents})


def write_together(files: Mapping[Path, bytes]) -> None:
    """Replace files in order, and only once all of them are on the disk under temporary names."""
    staged: dict[Path, Path] = {}
    try:
        for path, contents in files.items():
            # Renaming over a device or a pipe would replace it.
            if path.exists() and not path.is_file():
                path.write_bytes(contents)
                continue
            path = path.resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{path.name[:50]}.{secrets.token_hex(6)}.partial")
            _write_like(path, staged[path], contents)
        for path, partial in staged.items():
            partial.replace(path)
    except OSError as error:
        raise WriteError(
            f"Cannot write {path}: {error.strerror}. Any earlier file there is unchanged. Free "
            "some disk space, or choose another path."
        ) from error
    finally:
        for partial in staged.values():
            with suppress(OSError):
                partial.unlink()


def _write_like(old: Path, new: Path, contents: bytes) -> None:
    """The new file is never open to more people than the old one."""
    before = old.stat() if old.exists() else None
    mode = 0o666 if before is None else 0o600
    with open(new, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())
    if before is not None:
        with suppress(OSError, AttributeError):  # Not all systems have groups, or allow this one.
            os.chown(new, -1, before.st_gid)
        with suppress(OSError):
            new.chmod(stat.S_IMODE(before.st_mode))

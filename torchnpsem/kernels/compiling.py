"""numba's compiler, with a disk cache that is never stale and never fatal."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache

from torchnpsem.errors import warn


def kernel(signature: str | None = None, **options: Any) -> Callable[[Any], Any]:
    """Make a decorator for loops, which release the GIL and divide by zero as NumPy does.

    With a `signature` the loop is compiled at once, and takes no other types.
    """

    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

    def decorate(function: Any) -> Any:
        compiled = njit(**options)(function)
        try:
            compiled._cache = _Cache(function)
        except (RuntimeError, OSError):
            _complain("written")
        if signature:
            compiled.compile(signature)
            compiled.disable_compile()
        return compiled

    return decorate


# Without arrays of its own a loop need not count references, which costs more than a short one.
borrowing_kernel = kernel(_nrt=False)

# Python must not call these. Unpacking all their arrays for it would be most of the compiling.
inner_kernel = kernel(_nrt=False, no_cpython_wrapper=True)

# Sums may be reordered, but NaN marks a missing value.
vectorised = kernel(_nrt=False, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})


class _Cache(FunctionCache):
    def _index_key(self, *given: Any) -> Any:
        # numba looks at the kernel's own file alone.
        sources = "".join(sorted(set(_frozen_into(self._py_func))))
        return *super()._index_key(*given), hashlib.sha256(sources.encode()).hexdigest()

    def load_overload(self, *given: Any) -> Any:
        try:
            return super().load_overload(*given)
        except Exception:  # Unpickling a damaged file can raise nearly anything.
            _complain("read")
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *given: Any) -> None:
        try:
            super().save_overload(*given)
        except Exception:
            _complain("written")


def _frozen_into(function: Any) -> Iterator[str]:
    """Yield the constants that a kernel names, and the files of the functions that it calls."""
    yield _text_of(function.__code__.co_filename)
    package = function.__module__.partition(".")[0]
    # An intrinsic builds its code from classes that its file imports, and that it need not name.
    for kind in filter(inspect.isclass, list(function.__globals__.values())):
        if kind.__module__.partition(".")[0] == package:
            yield _text_of(inspect.getfile(kind))
    for name in function.__code__.co_names:
        found = function.__globals__.get(name)
        found = getattr(found, "__wrapped__", found)
        if isinstance(found, int | float):
            yield f"{name}={found!r}"
        elif inspect.isfunction(found) and found is not function:
            own = found.__module__.partition(".")[0] == package
            yield from _frozen_into(found) if own else ()


@cache
def _text_of(path: str) -> str:
    return Path(path).read_text(encoding="utf-8")


@cache
def _complain(action: str) -> None:
    warn(
        f"numba's cache of compiled kernels cannot be {action}, so they are compiled anew, which "
        "takes some seconds. If that recurs, set NUMBA_CACHE_DIR to a folder that can be written."
    )

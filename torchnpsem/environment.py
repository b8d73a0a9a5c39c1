"""Environment variables. This module is imported before torch is."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

VERSION = "0.3.0"
SWITCH = "TORCHNPSEM_KERNELS"


@contextmanager
def environment_kept() -> Iterator[None]:
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update({k: v for k, v in before.items() if os.environ.get(k) != v})

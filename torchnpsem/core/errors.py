"""The released path of `torchnpsem.errors`."""

from torchnpsem.errors import *  # noqa: F403

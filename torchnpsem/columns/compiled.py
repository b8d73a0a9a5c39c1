"""The same passes, compiled by numba."""

from typing import Any

from numba.extending import overload, register_jitable

from torchnpsem.columns import algebra, kalman, sites
from torchnpsem.core.compiling import kernel

# Sums may be reordered, but NaN marks a missing value.
_VECTORISED: Any = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": False}


def _use(plain: Any, loop: Any) -> None:
    overload(plain, jit_options=_VECTORISED, strict=False)(lambda *given: loop)


for _plain, _loop in algebra.LOOPS.items():
    _use(_plain, _loop)
for _step in (kalman.ring, kalman.load, kalman.advance, kalman.retreat, kalman.forget):
    register_jitable(error_model="numpy", _nrt=False)(_step)
for _rule in (sites.log_below, sites.truncated, sites.log_probability, sites.counted):
    register_jitable(error_model="numpy")(_rule)
for _answer in (sites.site_of, kalman.answer):
    register_jitable(error_model="numpy")(_answer)

forward, pulls, precisions, unrolled, faded = map(
    kernel(), (kalman.forward, kalman.pulls, kalman.precisions, kalman.unrolled, kalman.faded)
)
sites_of = kernel()(sites.sites_of)

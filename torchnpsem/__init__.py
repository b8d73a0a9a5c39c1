"""Hidden state, noise levels and dynamics from a noisy, gappy time series.

The public names are in `__init__.pyi`. Each is imported at its first use, since torch is slow to.
"""

import lazy_loader

from torchnpsem.environment import VERSION

__version__ = VERSION
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


__all__.remove("sklearn")  # It needs an extra, which `import *` must not.

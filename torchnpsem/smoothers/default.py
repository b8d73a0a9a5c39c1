"""The smoother that runs where the user has named none."""

from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.ensemble.enks import EnKS
from torchnpsem.smoothers.newton.smoother import GaussNewton
from torchnpsem.smoothers.particle.cpfbs import CPFBS
from torchnpsem.ssm.layout import Layout
from torchnpsem.ssm.locality import Locality


def default_smoother(layout: Layout | None, locality: Locality | None = None) -> Smoother:
    if locality is not None:
        return EnKS(locality.members, radius=locality.radius, periodic=locality.periodic)
    return CPFBS() if layout is None or layout.needs_particles else GaussNewton()

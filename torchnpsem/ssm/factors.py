"""The model with lags for many columns, which meet only through a few factors.

    u_t = own lags of u + reach @ (recent means of axes' u) + correction + s_t N(0, Q)
    Q = loadings loadings' + a diagonal

Here u is x less its baseline. It is a factor-augmented VAR, and nothing in it costs more than the
columns times the rank. The correction is one small map, which each column applies to its own past.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.modules import Note
from torchnpsem.runtime import cholesky, chunks, eye, precise
from torchnpsem.ssm.dynamics import Catalog, histories
from torchnpsem.ssm.transition import Core, slopes_of
from torchnpsem.ssm.var import VAR, LaggedMap

# However well the others foretell a column, this share of its Q stays its own.
LEAST_OWN_SHARE = 1e-3


class Loadings(NamedTuple):
    """Q as loadings (d, K) and own variances (d,), in float64."""

    loadings: Tensor
    own: Tensor

    def root(self, more: Tensor | float = 0.0) -> Tensor:
        """Factor the factors' precision given a step's shocks, with `more` added to it."""
        gram = self.loadings.T @ (self.loadings / self.own.unsqueeze(1))
        return cholesky(gram + more + eye(gram))

    def relief(self) -> Tensor:
        """Return the (K, d) for which Q's inverse is diag(1 / own) - relief' relief."""
        return torch.linalg.solve_triangular(self.root(), self.loadings.T / self.own, upper=False)

    def alone(self, shocks: Tensor) -> Tensor:
        """Take off shocks (..., d) what the factors are expected to have brought."""
        relief = self.relief()
        return shocks - shocks @ relief.T @ relief * self.own


class FactorVAR(VAR):
    """Its `weights` are (d, order + G): each column's own lags, then its direct terms."""

    inputs = Note[int]()  # the newest lags, which the correction sees

    axes: Tensor  # (d, K): from the columns to the factors that are remembered
    windows: Tensor  # (order, M): from their past to its recent means
    reach: Tensor  # (d, M K): from those to the columns
    common: Tensor  # (K, M K): the part of `reach` that acts through the loadings
    loadings: Tensor  # (d, K)
    blur: Tensor  # (K, K): what the loadings' own error adds to the factors' precision

    def __init__(self) -> None:
        super().__init__()
        for name in ("axes", "windows", "reach", "common", "loadings", "blur"):
            self.register_buffer(name, self.weights.clone())

    @property
    def lags(self) -> Tensor:
        """Each column's own, (d, order)."""
        return self.weights[:, : self.order]

    @property
    def rank(self) -> int:
        """The factors that one step's values can tell from nothing."""
        loadings, own = self.noise(self.Q)
        return int((torch.linalg.svdvals(loadings / own.sqrt().unsqueeze(1)) > 0.5).sum())

    def noise(self, Q: Tensor) -> Loadings:
        loadings, total = precise(self.loadings), precise(Q.diagonal())
        own = total - loadings.square().sum(1)
        return Loadings(loadings, own.maximum(LEAST_OWN_SHARE * total / 2))

    def features(self, past: Tensor) -> Tensor:
        """Turn histories (..., order, d) into the factors' recent means (..., M K)."""
        return (self.windows.T.to(past) @ past @ self.axes.to(past)).flatten(-2)

    def ahead(self, past: Tensor) -> Tensor:
        """Apply the linear map to histories (..., order, d)."""
        return (past * self.lags.T.to(past)).sum(-2) + self.features(past) @ self.reach.T.to(past)

    def along(self, path: Tensor) -> Tensor:
        view = histories(path, self.order).unflatten(1, (self.order, -1))
        return torch.cat(
            [self.ahead(view[run]) for run in chunks(len(path), view[0].numel(), path.device)]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorMap(LaggedMap):
    var: FactorVAR

    def is_far_from_linear(self, Q: Tensor) -> bool:
        return False

    @property
    def core(self) -> Core:
        """That of one column, on new data."""
        nothing = self.forcing.offsets[:, :0]

        def call(inputs: Tensor, times: Tensor) -> Tensor:
            parts = self.dynamics.predict_with_scale(inputs, nothing[times], None)
            return torch.cat([part for part in parts if part is not None], 2)

        return Core((self.var.inputs or 0,), 1 + self.dynamics.scales_noise, nothing, call)

    def _onward(self, cloud: Tensor, times: Tensor) -> tuple[Tensor, None]:
        past = cloud.unflatten(-1, (self.var.order, -1))
        means = self.var.ahead(past) + self.forcing.offsets[times].unsqueeze(1)
        if self.is_linear:
            return means, None
        rows = past.permute(0, 3, 1, 2).flatten(0, 1)
        correction = self._own_correction(rows, times).view(len(times), -1, cloud.shape[1]).mT
        return means.add(correction, alpha=self.var.strength), None

    def own_slopes(self, history: Tensor, times: Tensor) -> Tensor:
        """Return those (n, d, order) of each column in its own past, at rows (n, order d)."""
        var, slopes = self.var, self.var.lags.expand(len(times), -1, -1)
        if not self.is_linear:
            rows = history.unflatten(1, (var.order, -1)).mT.flatten(0, 1)
            exact = self.dynamics.differentiable
            bends = slopes_of(lambda cloud: self._own_correction(cloud, times), rows, exact)
            slopes = slopes + var.strength * bends.view_as(slopes).nan_to_num(0.0)
        leading = torch.nn.functional.pad(self.persistence.unsqueeze(1), (var.order - 1, 0))
        return leading.where(self.lead_in[times, None, None], slopes)

    def examples(self, catalog: Catalog, series: Series, Q: Tensor) -> Catalog:
        """Lay the columns end to end, each with what the lags and the other columns leave of it."""
        var, path, pace = self.var, catalog.paths[0], series.pace
        pace = torch.ones_like(path) if pace is None else pace
        shocks = precise((path - var.along(path) - self.forcing.offsets) / pace)
        left = (var.noise(Q).alone(shocks).to(path) * pace).T.reshape(-1, 1, 1)
        return replace(
            catalog,
            paths=path.T.reshape(1, -1, 1),
            covariates=path.new_zeros(path.numel(), 0),
            usable=(catalog.usable & series.observed.T).flatten(),
            starts=catalog.starts.repeat(path.shape[1]),
            view=lambda past, _, places: (past[..., -var.inputs :], left[places]),
        )

    def _own_correction(self, rows: Tensor, times: Tensor) -> Tensor:
        """Map (B d, N, order) to (B d, N, 1). A step is left out by its place in the `examples`."""
        firsts = torch.arange(len(self.lags), device=times.device) * len(self.lead_in)
        places = (times.unsqueeze(1) + firsts).flatten() if self.leave_out else None
        return self.dynamics.predict(rows[..., -self.var.inputs :], rows[:, 0, :0], places)

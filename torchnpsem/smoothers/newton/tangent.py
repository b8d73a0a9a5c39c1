"""A stretch of a series: what a path costs, and the Gaussian about it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.algebra import cholesky
from torchnpsem.core.runtime import precise
from torchnpsem.data.observer import jacobians
from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.smoothers.kalman.banded import Equations, GaussianPath
from torchnpsem.ssm.history import histories
from torchnpsem.ssm.observation import LOG_TWO_PI, invert_lower, whiten
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.transition import DIFFERENCE_STEP


class Stretch:
    """The steps `span` of a series. What precedes them is held on `path` (T, d)."""

    def __init__(self, model: StateSpace, series: Series, path: Tensor, span: slice) -> None:
        self.model, self.size = model, path.shape[1]
        before = path[max(span.start - model.order, 0) : span.start]
        self.before = pad(before, (0, 0, model.order - len(before), 0))
        self.series = series.map(lambda part: part[span])
        self.times = torch.arange(len(self.series), device=path.device) + span.start
        self.whitening = whiten(self.series, model.R, model.diagonal_R)
        self.whitener = invert_lower(cholesky(precise(model.Q)))
        self.starts = self.series.starts[:, None, None]
        # Deviations (S, n, d) to average m over. In a gap, m's mean is not its value at the mode.
        self.blur: Tensor | None = None

    def histories(self, paths: Tensor) -> Tensor:
        """Return the clouds (n, S, order d) that lead to each step of paths (S, n, d)."""
        order, whole = (
            self.model.order,
            torch.cat([self.before.expand(len(paths), -1, -1), paths], 1),
        )
        return histories(whole, order)[:, order:].transpose(0, 1)

    def errors(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        """Return x_t - m on paths (S, n, d), and the factors on Q's deviations, each (n, S, d)."""
        many = paths if self.blur is None else (paths.unsqueeze(1) + self.blur).flatten(0, 1)
        means, scales = self.model.predict(self.histories(many), self.times, self.starts)
        scales = torch.ones_like(means) if scales is None else scales
        if self.blur is not None:
            means = means.unflatten(1, (len(paths), -1)).mean(2)
            scales = scales.unflatten(1, (len(paths), -1)).square().mean(2).sqrt()
        return paths.transpose(0, 1) - means, scales

    def costs(self, paths: Tensor, scales: Tensor | None = None) -> Tensor:
        """Return minus the log density of each step, (n, S), but for a constant.

        Given `scales` (n, 1, d), they replace those of the paths themselves.
        """
        errors, own_scales = self.errors(paths)
        scales = own_scales if scales is None else scales
        whitened = (errors / scales) @ self.whitener.T.to(errors)
        whitened = (errors / PRIOR_VARIANCE**0.5).where(self.starts, whitened)
        residuals = self.model.residuals(self.series, paths).transpose(0, 1)
        seen = residuals @ self.whitening.matrix.mT.to(residuals)
        squares = whitened.square().sum(-1) + seen.square().sum(-1)
        return (squares / 2 + scales.log().sum(-1)).nan_to_num(torch.inf)

    def gaussian(self, path: Tensor) -> tuple[GaussianPath, Tensor]:
        """Return the law of the change to `path` (n, d) under m's tangent, and the scales on it."""
        errors, scales = self.errors(path.unsqueeze(0))
        whiteners = self.whitener / precise(scales)
        identity = torch.eye(self.size, dtype=whiteners.dtype, device=whiteners.device)
        starts = self.starts.to(whiteners.device)
        whiteners = (identity / PRIOR_VARIANCE**0.5).where(starts, whiteners)
        targets = -(whiteners * precise(errors)).sum(-1)
        normalizer = whiteners.diagonal(0, 1, 2).log().sum() - path.numel() * LOG_TWO_PI / 2

        slopes = precise(self.model.slopes(self.histories(path.unsqueeze(0))[:, 0], self.times))
        rows = torch.cat([-slopes.nan_to_num(0.0), identity.expand(len(slopes), -1, -1)], 2)
        layout = self.model.lagged and self.model.lagged.layout
        constant = not (layout and layout.varies) and self.model.noise_scale is None
        rows = _product(self.whitener.unsqueeze(0) if constant else whiteners, rows)
        lead_in = precise(self.series.unpaired)
        persistence = precise(layout.persistence) * ~starts if layout else 0.0
        leading = torch.cat([-whiteners * persistence, whiteners], 2)
        equations = [
            Equations(rows, targets, 1 - lead_in, normalizer),
            Equations(leading, targets, lead_in, 0 * normalizer),
            self._observations(path),
        ]
        return GaussianPath(equations, self.size), scales

    def log_weights(self, mode: Tensor, noise: Tensor) -> Tensor:
        """Draw about the mode from noise (n, d, S); return each step's share in their weights.

        Q's factors are held, so the weights show how m and H bend.
        """
        gaussian, scales = self.gaussian(mode)
        deviations = gaussian.deviations(precise(noise))
        moves = deviations + gaussian.mean
        proposed = [
            torch.cat([part.misses(move) for part in gaussian.equations], 1).square().sum(1)
            for move in moves
        ]
        return torch.stack(proposed, 1) / 2 - precise(self.costs(mode + moves.to(mode), scales))

    def _observations(self, path: Tensor) -> Equations:
        matrix, H = self.whitening.matrix, self.series.H
        if self.model.H_function is not None:
            H = jacobians(self.model.H_function, path, DIFFERENCE_STEP)
        residuals = precise(self.model.residuals(self.series, path.unsqueeze(0))[0])
        targets = (matrix * residuals.unsqueeze(1)).sum(-1)
        rows = matrix if H is None else matrix @ precise(H)
        return Equations(
            rows, targets, torch.ones_like(targets[:, 0]), self.whitening.log_normalizer.sum()
        )


def _product(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.shape[-1] == 1 else left @ right

"""Choosing what a correction sees of the history and of the terms."""

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.fitting.starts.tuning import (
    FEW_COVARIATES,
    FEW_FLOOR,
    FEW_INPUTS,
    FEW_LAGS,
    FEWEST_RECENT_LAGS,
    SEEN_PHASES,
    WHITENING_FLOOR,
)
from torchnpsem.fitting.tuning import RECENT_LAGS
from torchnpsem.ssm.history import over_histories
from torchnpsem.ssm.layout import Layout


def with_inputs(layout: Layout, series: Series, path: Tensor, kind: str) -> Layout:
    """Set the projections for a kind of `Dynamics.history`, scaled on a typical `path`."""
    order, size, like = layout.order, len(layout.weights), layout.weights
    if kind in ("none", "own"):
        return layout
    whole = torch.eye((order + 1) * size).to(like)
    if kind == "flat":
        return layout.but(pool=whole[:, :-size], centre=like.new_zeros(order * size))
    # The linear prediction is among them, so that a correction can undo it.
    recent = min(
        order, max(RECENT_LAGS // size, FEWEST_RECENT_LAGS) if kind == "many" else FEW_LAGS
    )
    blocks = whole.unflatten(1, (order + 1, size))
    windows = {n for n in (order // 2, order) if n > recent and kind == "many"}
    means = [blocks[:, order - n : order].mean(1) for n in sorted(windows)]
    pool = torch.cat([whole[:, (order - recent) * size :], *means], 1)
    picks = _picks(layout, series, kind)
    plain = layout.but(pool=pool, centre=like.new_zeros(pool.shape[1]), picks=picks)
    rows = over_histories(path, plain.projection) + plain.forcing(series).shifts
    rows = rows[~series.unpaired & series.observed.any(1)].cpu().double()
    spreads, axes = torch.linalg.eigh(torch.cov(rows.T, correction=0))
    # Whitened only in part: the faintest directions are mostly noise.
    floor = WHITENING_FLOOR * spreads.sum() / pool.shape[1] + 1e-12
    if kind == "few":
        axes, floor = axes[:, -FEW_INPUTS:], floor * FEW_FLOOR
    turn = axes / (spreads[-axes.shape[1] :].clamp_min(0) + floor).sqrt()
    if kind == "few":
        turn = turn / (rows @ turn).std(0, correction=0).max().clamp_min(1e-6)
    return plain.but(pool=pool @ turn.to(like), centre=(rows.mean(0) @ turn).to(like))


def _picks(layout: Layout, series: Series, kind: str) -> Tensor:
    """The covariates now and of late, the strongest phases, and the baseline's swing."""
    assert series.terms is not None
    terms, every = layout.terms, torch.eye(len(layout.baseline)).to(layout.baseline)
    lags = every[:, 1 : terms.direct.stop].unflatten(1, (len(terms.knots), terms.lags))
    if kind == "few":
        return lags[:, :FEW_COVARIATES, 0]
    spans = [slice(a, b) for a, b in ((3, 7), (7, 10), (10, 13)) if a < terms.lags]
    picks = [lags[..., :3].flatten(1), *(lags[..., span].mean(2) for span in spans)]
    picks.append(every[:, terms.waves][:, : 2 * SEEN_PHASES])
    swing = layout.baseline.clone()
    swing[0], swing[terms.trend] = 0, 0
    spread = (series.terms @ swing).std(0)
    return torch.cat([*picks, (swing / spread.clamp_min(1e-6))[:, spread > 1e-3]], 1)

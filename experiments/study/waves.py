"""The paper's protocol on real waves: log height plus noise, with a day removed in every five."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from study.runner import Study
from study.scores import rmse

SITES, NOISES = ("Brittany", "Queensland"), (0.1, 0.2, 0.5)
GAP_HOURS, PERIOD_HOURS = 24, 120


@dataclass(frozen=True)
class Waves:
    """Sequences of one site. The last is held out."""

    truth: list[Tensor]  # (T, 1) each
    observations: list[Tensor]
    covariates: list[pd.DataFrame]

    def scores(self, estimate: Tensor) -> dict[str, float]:
        truth, gaps = self.truth[-1], self.observations[-1].isnan()
        return {"overall": rmse(estimate, truth), "gaps": rmse(estimate[gaps], truth[gaps])}


def noisy_waves(study: Study, site: str, noise: float, seed: int) -> Waves:
    rng, truth, observations, covariates = np.random.default_rng(seed), [], [], []
    for frame in _sequences(study, site)[-2 if study.tiny else 0 :]:
        frame = frame.iloc[:150] if study.tiny else frame
        heights = np.log(frame[["height"]].to_numpy())
        values = heights + noise * rng.standard_normal(heights.shape)
        values[(np.arange(len(values)) + rng.integers(PERIOD_HOURS)) % PERIOD_HOURS < GAP_HOURS] = (
            np.nan
        )
        truth.append(torch.tensor(heights))
        observations.append(torch.tensor(values))
        covariates.append(frame.drop(columns="height"))
    return Waves(truth, observations, covariates)


def sarimax(waves: Waves, with_covariates: bool) -> Tensor:
    """Smooth the held-out sequence by statsmodels' AR(1) with noise, fitted to convergence."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    # A long run of missing values between two sequences makes them independent.
    y = np.concatenate(
        [np.pad(part[:, 0], (0, 300), constant_values=np.nan) for part in waves.observations[:-1]]
    )
    z = np.concatenate([np.pad(part, ((0, 300), (0, 0)), "edge") for part in waves.covariates[:-1]])
    level, centre = np.nanmean(y), pd.concat(waves.covariates[:-1]).mean().to_numpy()

    def model(values: np.ndarray, covariates: np.ndarray) -> SARIMAX:
        exog = covariates - centre if with_covariates else None
        return SARIMAX(values - level, exog=exog, order=(1, 0, 0), measurement_error=True)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = model(y, z).fit(disp=False, maxiter=500)
    held_out = model(waves.observations[-1][:, 0].numpy(), waves.covariates[-1].to_numpy())
    signal = held_out.smooth(fitted.params).smoother_results.smoothed_state[0]
    regression = held_out.exog @ fitted.params[: z.shape[1]] if with_covariates else 0.0
    return torch.tensor(level + signal + regression).unsqueeze(1)


def _sequences(study: Study, site: str) -> list[pd.DataFrame]:
    if not study.data.is_dir():
        raise SystemExit(f"The wave files are not in {study.data}. Give their folder as --data.")
    if site == "Brittany":
        frame = pd.read_csv(study.data / "brittany_januaries.csv", index_col=0, parse_dates=True)
        frame = frame.rename(columns={"hs": "height"})
        return [january for _, january in frame.groupby(frame.index.year)]
    bay, offshore = (_hourly(study, name) for name in ("north_moreton_bay", "mooloolaba"))
    covariate = np.log(offshore).reindex(bay.index).interpolate(limit_direction="both")
    frame = pd.DataFrame({"height": bay, "log offshore height": covariate})
    return [frame.iloc[:3720], frame.iloc[3720:5220]]


def _hourly(study: Study, buoy: str) -> pd.Series:
    path = study.data / f"qld_{buoy}_2017.csv"
    heights = pd.read_csv(path, index_col=0, parse_dates=True, date_format="%m/%d/%Y %H:%M")["Hs"]
    return heights.where(heights > 0).asfreq("1h")

"""Waves: ten days of the held-out period, with the covariates."""

import numpy as np

from study.algorithms import DEFAULT, compare
from study.runner import parse
from study.wave_algorithms import PICTURED_HOURS, wave_run
from study.waves import SITES, noisy_waves
from torchnpsem.monitoring import figures
from torchnpsem.monitoring.bands import draw_band

NOISE = 0.2


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 1, argv)
    runs = compare(study, wave_run, ["CPF-BS update", DEFAULT], site=SITES, noise=[NOISE])
    for site, group in runs[runs["seed"] == 0].groupby("site"):
        waves = noisy_waves(study, site, NOISE, 0)
        covariates, truth = (
            waves.covariates[-1][:PICTURED_HOURS],
            waves.truth[-1][:PICTURED_HOURS, 0],
        )
        time, count = covariates.index.to_numpy(), covariates.shape[1]
        figure = figures.new_figure(11, 5 + 1.3 * count)
        rows = figure.subplots(2 + count, sharex=True, height_ratios=[2, 2] + [1] * count)
        for axes, (_, run) in zip(rows, group.iterrows(), strict=False):
            parts = (np.exp(run["band"][f"x0{end}"]) for end in ("_mean", "_lower", "_upper", ""))
            draw_band(axes, time, 0.95, *parts, truth=truth.exp().numpy())
            axes.set(ylabel="wave height (m)", title=f"{site}: {run['algorithm']}")
        for axes, name in zip(rows[2:], covariates, strict=True):
            axes.plot(time, covariates[name], color=figures.ACCENT)
            axes.set_ylabel(name.replace(" ", "\n", 1))
            figures.tidy(axes, dates=True)
        figures.legend_above(figure, rows[0])
        study.write_figure(f"waves_series_{site.lower()}", figure)
    study.write_table(
        "waves_series", runs.groupby(["site", "algorithm"])[["overall", "gaps"]].mean()
    )


if __name__ == "__main__":
    main()

"""Lorenz-63: a new sequence with its 95% band, and how often the band holds the truth."""

import numpy as np

from study.algorithms import DEFAULT, NINE, run_algorithms
from study.runner import parse
from study.systems import HELD_OUT_SEED, simulated
from torchnpsem.monitoring import figures
from torchnpsem.monitoring.bands import draw_band


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    runs = run_algorithms(study, NINE)
    first = runs[runs["seed"] == 0].set_index("algorithm")
    states = simulated("Lorenz-63", study.steps(1000), HELD_OUT_SEED).states[:100].numpy()
    figure = figures.new_figure(13, 6.5)
    grid = figure.subplots(3, 2, sharex=True, sharey="row")
    for column, algorithm in zip(grid.T, ("CPF-BS update", DEFAULT), strict=True):
        band = first.loc[algorithm, "band"]
        column[0].set_title(f"{algorithm}: the band holds {first.loc[algorithm, 'coverage']:.0f}%")
        for position, axes in enumerate(column):
            parts = (
                np.array(band[f"x{position}{end}"]) for end in ("_mean", "_lower", "_upper", "")
            )
            draw_band(axes, np.arange(len(states)), 0.95, *parts, truth=states[:, position])
            axes.set_ylabel("xyz"[position])
        column[-1].set_xlabel("step")
    figures.legend_above(figure, grid[0, 0])
    study.write_figure("lorenz_series", figure)
    study.write_table("lorenz_series", runs.groupby("algorithm", sort=False)[["coverage"]].mean())


if __name__ == "__main__":
    main()

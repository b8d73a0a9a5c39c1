"""Lorenz-63: each state against the one before, in the observations, the truth and the catalogs."""

import pandas as pd
import torch

from study.algorithms import DEFAULT, run_algorithms
from study.runner import parse
from study.scores import rmse
from study.systems import make_system, simulated
from torchnpsem.monitoring import figures


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 1, argv)
    runs = run_algorithms(study, ["CPF-BS update", DEFAULT])
    catalogs = runs[runs["seed"] == 0].set_index("algorithm")["catalogs"]
    states, observations = simulated("Lorenz-63", study.steps(1000), 0)
    panels = {"observations": observations, "truth": states} | {
        f"catalog of {name}": torch.tensor(paths["last"]) for name, paths in catalogs.items()
    }
    figure = figures.new_figure(12, 8.5)
    grid = figure.subplots(3, len(panels), sharex="row", sharey="row")
    for column, (title, path) in zip(grid.T, panels.items(), strict=True):
        column[0].set_title(title)
        for axes, values, name in zip(column, path.T, "xyz", strict=True):
            axes.plot(values[:-1], values[1:], ".", color=figures.ESTIMATE, markersize=2)
            axes.set(xlabel=f"{name} at t - 1", ylabel=f"{name} at t")
            figures.tidy(axes)
    study.write_figure("lorenz_scatter", figure)
    true_map = make_system("Lorenz-63").dynamics()
    spread = {title: rmse(true_map(path[:-1]), path[1:]) for title, path in panels.items()}
    study.write_table(
        "lorenz_scatter", pd.Series(spread).to_frame("RMS distance from the true map")
    )


if __name__ == "__main__":
    main()

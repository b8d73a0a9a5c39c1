"""Sinus: the catalog as the iterations go, and what each algorithm makes of Q and R."""

import numpy as np

from study.algorithms import DEFAULT, NINE, run_algorithms
from study.runner import parse
from study.systems import simulated
from torchnpsem.monitoring import figures


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    runs = run_algorithms(study, NINE, system=["sinus"])
    first = runs[runs["seed"] == 0].set_index("algorithm")["catalogs"]
    panels = {
        "observations": simulated("sinus", study.steps(1000), 0).observations,
        **{f"CPF-BS update, {when}": path for when, path in first.get("CPF-BS update", {}).items()},
        **({"default NPSEM(), last": first[DEFAULT]["last"]} if DEFAULT in first else {}),
    }
    figure, grid = figures.new_figure(2.6 * len(panels), 3), np.linspace(-1.8, 1.8, 200)
    row = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, path) in zip(row, panels.items(), strict=True):
        axes.plot(path[:-1], path[1:], ".", color=figures.ESTIMATE, markersize=2)
        axes.plot(grid, np.sin(3 * grid), color=figures.ACCENT, label="true m")
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("x at t - 1")
        figures.tidy(axes)
    row[0].set_ylabel("x at t")
    row[0].legend(frameon=False)
    study.write_figure("sinus_catalog", figure)
    table = runs.groupby("algorithm", sort=False)[["Q", "R", "rmse", "coverage"]].mean()
    study.write_table("sinus_catalog", table)


if __name__ == "__main__":
    main()

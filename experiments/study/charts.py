"""How the nine algorithms are drawn, the same in every figure."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from study.runner import Study
from torchnpsem.monitoring import figures

COLOURS = {"no update": "#d95f02", "update": "#0868ac", "perfect": "#1b9e77", "true m": "#777777"}


def look(algorithm: str) -> dict:
    if algorithm == "default":
        return {"color": "black", "lw": 2, "label": "default NPSEM()"}
    colour = next((c for kind, c in COLOURS.items() if algorithm.endswith(kind)), "#b05bb0")
    dashed = algorithm.startswith(("EnKS", "AR(1)"))
    return {"color": colour, "ls": "--" if dashed else "-", "lw": 1.3, "label": algorithm}


def draw_against(axes: Axes, runs: pd.DataFrame, x: str, y: str) -> None:
    """Draw each algorithm's mean over the repetitions, with bars from the least to the most."""
    for algorithm, group in runs.groupby("algorithm", sort=False):
        spread = group.groupby(x)[y].agg(["mean", "min", "max"])
        axes.plot(spread.index, spread["mean"], marker="o", markersize=4, **look(algorithm))
        axes.vlines(
            spread.index, spread["min"], spread["max"], color=look(algorithm)["color"], alpha=0.35
        )
    axes.set_xticks(sorted(runs[x].unique()))
    figures.tidy(axes)


def legend_beside(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)


def write_errors_against(study: Study, name: str, runs: pd.DataFrame, x: str, label: str) -> None:
    """Write the figure and the table of each algorithm's RMSE against the column `x`."""
    figure = figures.new_figure(8.5, 4.8)
    axes = figure.subplots()
    draw_against(axes, runs, x, "rmse")
    axes.set(xlabel=label, ylabel="RMSE on a new sequence")
    legend_beside(figure, axes)
    study.write_figure(name, figure)
    study.write_table(name, runs.pivot_table("rmse", "algorithm", x, sort=False))

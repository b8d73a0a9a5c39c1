"""Lorenz-63: Q and R by iteration, for the eight algorithms and the default."""

import pandas as pd

from study.algorithms import LITERAL, NINE, run_algorithms
from study.charts import legend_beside, look
from study.runner import parse
from study.systems import best_possible
from torchnpsem.monitoring import figures


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    runs = run_algorithms(study, [*NINE, LITERAL])
    figure = figures.new_figure(12, 4.5)
    for axes, symbol, truth in zip(figure.subplots(1, 2), "QR", (1.0, 4.0), strict=True):
        for algorithm, group in runs.groupby("algorithm", sort=False):
            curves = [
                pd.Series(curve[: study.iterations]) for curve in group[f"{symbol} by iteration"]
            ]
            curve = pd.concat(curves, axis=1).mean(axis=1)
            axes.plot(curve.index + 1, curve, **look(algorithm))
        axes.axhline(truth, color="red", ls=":", label="truth")
        axes.set(xlabel="iteration", ylabel=f"{symbol}, mean of the repetitions", ylim=(0, None))
        figures.tidy(axes)
    legend_beside(figure, axes)
    study.write_figure("lorenz_parameters", figure)
    runs = runs.merge(
        study.run_grid(best_possible, system=["Lorenz-63"], seed=range(study.repetitions))
    )
    runs["RMSE / best"] = runs["rmse"] / runs["best"]
    runs["Q after 5"] = [curve[:5][-1] for curve in runs["Q by iteration"]]
    columns = ["Q after 5", "Q", "R", "rmse", "RMSE / best", "coverage"]
    study.write_table("lorenz_parameters", runs.groupby("algorithm", sort=False)[columns].mean())


if __name__ == "__main__":
    main()

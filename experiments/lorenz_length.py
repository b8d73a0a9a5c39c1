"""Lorenz-63: reconstruction error against the length of the sequence fitted on."""

from study.algorithms import NINE, run_algorithms
from study.charts import draw_against, legend_beside
from study.runner import parse
from torchnpsem.plots import style


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    runs = run_algorithms(study, NINE, steps=[study.steps(steps) for steps in (100, 500, 1000)])
    figure = style.new_figure(8.5, 4.8)
    axes = figure.subplots()
    draw_against(axes, runs, "steps", "rmse")
    axes.set(xlabel="T, the steps fitted on", ylabel="RMSE on a new sequence")
    legend_beside(figure, axes)
    study.write_figure("lorenz_length", figure)
    study.write_table("lorenz_length", runs.pivot_table("rmse", "algorithm", "steps", sort=False))


if __name__ == "__main__":
    main()

"""Lorenz-63: reconstruction error against the time step, which sets how nonlinear m is."""

from study.algorithms import NINE, run_algorithms
from study.charts import draw_against, legend_beside
from study.runner import parse
from torchnpsem.plots import style


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    runs = run_algorithms(study, NINE, dt=[0.01, 0.08, 0.15])
    figure = style.new_figure(8.5, 4.8)
    axes = figure.subplots()
    draw_against(axes, runs, "dt", "rmse")
    axes.set(xlabel="dt", ylabel="RMSE on a new sequence")
    legend_beside(figure, axes)
    study.write_figure("lorenz_time_step", figure)
    study.write_table("lorenz_time_step", runs.pivot_table("rmse", "algorithm", "dt", sort=False))


if __name__ == "__main__":
    main()

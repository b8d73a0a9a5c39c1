"""Lorenz-63 with Student-t noise of the same variance, fitted as if it were Gaussian."""

from study.algorithms import NINE, run_algorithms
from study.runner import parse
from study.systems import NOISE_LAWS
from torchnpsem.monitoring import figures


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    runs = run_algorithms(study, NINE, noise=NOISE_LAWS)
    table = runs.pivot_table("rmse", "algorithm", "noise", sort=False)
    figure = figures.new_figure(8, 5)
    axes = figure.subplots()
    table.plot.barh(ax=axes, color=[figures.OBSERVED, figures.ESTIMATE], legend=False)
    axes.set(xlabel="RMSE on a new sequence", ylabel="")
    axes.invert_yaxis()
    figures.tidy(axes)
    figures.legend_above(figure, axes)
    study.write_figure("student_noise", figure)
    study.write_table("student_noise", table.assign(ratio=table.iloc[:, 1] / table.iloc[:, 0]))


if __name__ == "__main__":
    main()

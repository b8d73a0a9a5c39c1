"""Waves: the error in log height at three noise levels, overall and inside the gaps."""

from study.algorithms import compare
from study.charts import draw_against, legend_beside
from study.runner import parse
from study.wave_algorithms import NOISELESS, ON_WAVES, RIVALS, wave_run
from study.waves import NOISES, SITES
from torchnpsem.monitoring import figures


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 10, argv)
    noises = study.chosen(NOISES[1:2] if study.tiny else NOISES)
    sites = study.chosen(SITES)
    runs = compare(study, wave_run, RIVALS + ON_WAVES, site=sites, noise=noises)
    figure = figures.new_figure(11, 3.8 * len(sites))
    grid = figure.subplots(len(sites), 2, sharey="row", squeeze=False)
    for row, site in zip(grid, sites, strict=True):
        for axes, where in zip(row, ("overall", "gaps"), strict=True):
            draw_against(axes, runs[runs["site"] == site], "noise", where)
            axes.set(
                title=f"{site}, {where}", xlabel="noise added (sd)", ylabel="RMSE of log height"
            )
    legend_beside(figure, axes)
    study.write_figure("waves_errors", figure)
    table = runs.pivot_table(
        ["overall", "gaps", NOISELESS], ["site", "algorithm"], "noise", sort=False
    )
    study.write_table("waves_errors", table)


if __name__ == "__main__":
    main()

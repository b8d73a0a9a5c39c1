"""Sinus: local regression on noisy observations is biased; on npSEM's catalog it is not."""

from pathlib import Path

import pandas as pd
import torch

from study.algorithms import DEFAULT, compare, configure
from study.charts import legend_beside, look
from study.runner import Study, parse
from study.scores import rmse
from study.systems import simulated
from torchnpsem.monitoring import figures

GRID = torch.linspace(-1.4, 1.4, 141, dtype=torch.float64).unsqueeze(1)


def sinus_map(study: Study, log_dir: Path, algorithm: str, iterations: int, seed: int) -> dict:
    states, observations = simulated("sinus", study.steps(1000), seed)
    model = configure(algorithm)
    # A catalog that is never updated gives the same map after any number of iterations.
    count = iterations if algorithm in ("CPF-BS update", DEFAULT) else 1
    model.fit(
        observations, iterations=count, truth=states, log_dir=log_dir, seed=seed, progress=False
    )
    return {"map": model(GRID)[:, 0].tolist(), "map error": rmse(model(states), (3 * states).sin())}


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    algorithms = ["CPF-BS no update", "CPF-BS perfect", "CPF-BS update", DEFAULT]
    runs = compare(study, sinus_map, algorithms)
    figure = figures.new_figure(9, 4.5)
    axes = figure.subplots()
    values = simulated("sinus", study.steps(1000), 0).observations
    axes.plot(values[:-1], values[1:], ".", color="#c8c8c8", markersize=3, label="observations")
    axes.plot(GRID, (3 * GRID).sin(), ":", color="red", lw=2, label="true m", zorder=3)
    for algorithm, group in runs.groupby("algorithm", sort=False):
        axes.plot(GRID, pd.DataFrame(group["map"].tolist()).mean(), **look(algorithm))
    axes.set(xlabel="x at t - 1", ylabel="x at t", title="The learned map, mean of the repetitions")
    figures.tidy(axes)
    legend_beside(figure, axes)
    study.write_figure("sinus_bias", figure)
    study.write_table("sinus_bias", runs.groupby("algorithm", sort=False)[["map error"]].mean())


if __name__ == "__main__":
    main()

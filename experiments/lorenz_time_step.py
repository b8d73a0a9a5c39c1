"""Lorenz-63: reconstruction error against the time step, which sets how nonlinear m is."""

from study.algorithms import NINE, run_algorithms
from study.charts import write_errors_against
from study.runner import parse


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    runs = run_algorithms(study, NINE, dt=[0.01, 0.08, 0.15])
    write_errors_against(study, "lorenz_time_step", runs, "dt", "dt")


if __name__ == "__main__":
    main()

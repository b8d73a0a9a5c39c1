"""Lorenz-63: reconstruction error against the length of the sequence fitted on."""

from study.algorithms import NINE, run_algorithms
from study.charts import write_errors_against
from study.runner import parse


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    runs = run_algorithms(study, NINE, steps=[study.steps(steps) for steps in (100, 500, 1000)])
    write_errors_against(study, "lorenz_length", runs, "steps", "T, the steps fitted on")


if __name__ == "__main__":
    main()

"""Every figure and table of the paper. Finished runs are kept, so the command can be repeated."""

from importlib import import_module

from study.runner import parse

SCRIPTS = (
    "sinus_bias",
    "sinus_catalog",
    "lorenz_parameters",
    "lorenz_length",
    "lorenz_time_step",
    "lorenz_scatter",
    "lorenz_series",
    "student_noise",
    "waves_errors",
    "waves_series",
)


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 30, argv)
    for script in SCRIPTS:
        if script.startswith("waves") and not study.data.is_dir():
            print(f"{script} is skipped: the wave files are not in {study.data}. See --data.")
        else:
            import_module(script).main(argv)


if __name__ == "__main__":
    main()

"""Smoothing and forecasting a file with a saved model, which remembers how to read it."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torchnpsem.errors import InputError, check_count
from torchnpsem.inference.tuning import LONGEST_FORECAST
from torchnpsem.io.reader import print_notice
from torchnpsem.io.result import Result
from torchnpsem.jobs.dataset import TRANSFORMS, Dataset
from torchnpsem.jobs.options import Columns, choose_device
from torchnpsem.jobs.results import described, estimates, with_samples
from torchnpsem.model import NPSEM
from torchnpsem.results.posterior import Posterior
from torchnpsem.tables.cells import matches
from torchnpsem.tables.covariates import join_covariates, reaches
from torchnpsem.tables.options import Notify, ReadOptions, as_names, check_limit


def open_inputs(
    model_path: Path,
    path: Path,
    covariates_file: Path | None,
    device: str | None,
    reading: ReadOptions,
    *renamed: tuple[str, ...],
) -> tuple[NPSEM, Dataset]:
    """Load a model and read a file for it. `renamed` are its values, covariates and error bars."""
    model = NPSEM.load(model_path).to(choose_device(device))
    given = Columns(renamed[0], renamed[1], errors=renamed[2])
    data = _read_for(model, path, given, covariates_file, reading, print_notice)
    # Results carry this file's names, so the model takes those on, in order.
    fitted_on, data = (
        model.encoder.covariate_names or [],
        data.with_words_of(model.encoder.covariate_names or []),
    )
    model.encoder.names, found = (
        list(data.y[0]),
        list(data.covariates[0]) if data.covariates else [],
    )
    model.encoder.covariate_names = (
        fitted_on
        if set(found) == set(fitted_on) and len(found) > len(data.columns.covariates)
        else found
    ) or None
    model.source = None  # The values below are transformed already.
    return model, data


def _read_for(
    model: NPSEM,
    path: Path,
    given: Columns,
    covariates_file: Path | None,
    reading: ReadOptions,
    notify: Notify,
) -> Dataset:
    """Read `path` as the model's own file was read, but for what `given` and `reading` overrule."""
    encoder, remembered = model.encoder, model.source
    unnamed = {"values": encoder.names, "covariates": encoder.covariate_names or ()}
    roles = remembered["columns"] if remembered else unnamed
    known = Columns(**{key: as_names(names) or () for key, names in roles.items()})
    columns = replace(known, **{key: names for key, names in asdict(given).items() if names})
    for flag, names, count in (
        (
            "--columns",
            columns.values or [None],
            len(known.values or ()) if remembered else len(model.R),
        ),
        (
            "--covariates",
            columns.covariates,
            len(known.covariates) if remembered else encoder.covariate_count,
        ),
    ):
        if len(names) != count:
            raise InputError(f"The model takes {count} column(s) for {flag}. Name that many.")
    # Columns under new names are transformed as the ones that they stand for.
    old, new = ((*(part.values or ()), *part.covariates) for part in (known, columns))
    pairs = list(zip(old, new, strict=False))
    carried: dict[str, Any] = {
        kind: tuple(b for a, b in pairs if a in getattr(known, kind)) for kind in TRANSFORMS
    }
    columns = replace(columns, **carried)
    options = (remembered["reading"] if remembered else {}) | {
        k: v for k, v in asdict(reading).items() if v is not None and k != "drop_repeats"
    }
    if reading.how is None and options.get("how"):
        options["how"] = tuple(
            next((b for a, b in pairs if matches(name, [a])), name) + mark + rule
            for name, mark, rule in (rule.rpartition("=") for rule in options["how"])
        )
    try:
        data = Dataset.read(path, columns, covariates_file, ReadOptions(**options), notify)
    except InputError:
        earlier = remembered["covariates_file"] if remembered else None
        if covariates_file is not None or earlier is None:
            raise
        notify(
            f"taking the covariates from {earlier}, as the fit did (--covariates-file overrules)"
        )
        data = Dataset.read(path, columns, Path(earlier), ReadOptions(**options), notify)
    if remembered and data.table.step != remembered["reading"]["every"]:
        fitted = remembered["reading"]["every"] or "one row"
        notify(f"the model has a step of {fitted}; here it is {data.table.step or 'one row'}")
    return data


def smooth_file(model: NPSEM, data: Dataset, seed: int, samples: int | None) -> Result:
    def smoothed(call: int) -> list[Posterior]:
        found = model.smooth(data.y, data.covariates, seed=seed + call, R=data.known_R)
        return [*map(data.restored, found)]

    result = estimates(data, found := smoothed(0))
    return result if samples is None else with_samples(result, found, samples, smoothed)


def forecast_file(
    model: NPSEM, data: Dataset, steps: int, seed: int, samples: int | None, notify: Notify
) -> tuple[Result, Posterior]:
    """Forecast from the end of the last sequence."""
    check_limit(check_count("--steps", steps), LONGEST_FORECAST, "--steps", "Use fewer.")
    table, y, covariates, future = data.table, data.y[-1], None, None
    if len(set(table.labels or ())) > 1:
        notify(f"the forecast is for {(table.labels or [''])[-1]!r}; choose another with --where")
    R = None if data.known_R is None else data.known_R[-len(y) :]
    index, records = table.grid.following(y.index, steps), table.covariate_records
    if records is not None:
        if not reaches(records, index):
            # Rows past the last observation may be there to hold the future covariates.
            y = y.loc[: y.last_valid_index()]
            index = table.grid.following(y.index, steps)
        if not reaches(records, index):
            raise InputError(
                f"The model needs {list(records)} up to {index[-1]}, but they end at "
                f"{records.dropna().index.max()}. Add rows with those covariates and nothing else "
                "to the file, give them in --covariates-file, or lower --steps."
            )
        covariates = [(data.covariates or [])[-1].iloc[: len(y)]]
        future = [
            data.modelled(join_covariates(records, index, table.grid, data.source.options, notify))
        ]
    notify(f"forecasting from {y.index[-1]}")

    def forecast(call: int) -> list[Posterior]:
        past = None if R is None else R[: len(y)]
        (found,) = model.forecast(
            [y], steps, covariates, future_covariates=future, seed=seed + call, R=past
        )
        return [replace(data.restored(found), index=index)]

    (posterior,) = found = forecast(0)
    result = Result(posterior.to_frame(), about=described(data))
    return result if samples is None else with_samples(result, found, samples, forecast), posterior

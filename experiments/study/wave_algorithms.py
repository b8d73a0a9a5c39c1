"""The algorithms that can run on real waves, where no true m exists."""

from pathlib import Path

from study.algorithms import DEFAULT, budget, configure
from study.runner import Study
from study.waves import noisy_waves, sarimax

RIVALS = ["AR(1)", "SARIMAX"]
ON_WAVES = [f"{s} {kind}" for s in ("CPF-BS", "EnKS") for kind in ("update", "no update")] + [
    DEFAULT
]
PICTURED_HOURS = 240
NOISELESS = "overall, without sampling noise"


def wave_run(
    study: Study, log_dir: Path, algorithm: str, site: str, noise: float, iterations: int, seed: int
) -> dict:
    waves = noisy_waves(study, site, noise, seed)
    if algorithm in RIVALS:
        scores = waves.scores(sarimax(waves, with_covariates=algorithm == "SARIMAX"))
        return scores | {NOISELESS: scores["overall"]}
    model, (_, sweeps) = configure(algorithm), budget(study, algorithm)
    y, z = waves.observations, waves.covariates
    history = model.fit(
        y[:-1], z[:-1], iterations=iterations, log_dir=log_dir, seed=seed, progress=False
    )
    posterior, second = (
        model.smooth(y[-1], z[-1], seed=2 * seed + n, sweeps=sweeps) for n in (0, 1)
    )
    # Two smoothings have independent sampling noise, so it drops out of their errors' product.
    product = (posterior.mean - waves.truth[-1]) * (second.mean - waves.truth[-1])
    extras = {
        NOISELESS: float(product.nanmean().sqrt()),
        **{f"{symbol} by iteration": history.to_frame()[symbol].tolist() for symbol in "QR"},
    }
    band = posterior.to_frame().head(PICTURED_HOURS).to_dict("list")
    return waves.scores(posterior.mean) | extras | ({"band": band} if seed == 0 else {})

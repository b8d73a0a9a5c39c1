from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchnpsem.cli import flags
from torchnpsem.errors import check_choice

STEPS, GAP = 1000, slice(300, 310)


def demo(
    system: Annotated[str, Argument(metavar="[lorenz63|sinus|lorenz96]")] = "lorenz63",
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: demo_<system>.")] = None,
    iterations: flags.Iterations = None,
    seed: flags.Seed = None,
    device: flags.Device = None,
    dynamics: flags.Dynamics = None,
    smoother: flags.Smoother = None,
    log_dir: flags.LogDir = None,
    no_kernels: flags.NoKernels = False,
) -> None:
    """Fit a simulated system, and compare the estimates with the truth."""
    check_choice("system", system, ("lorenz63", "sinus", "lorenz96"))
    flags.use_kernels_unless(no_kernels)
    import numpy as np
    import pandas as pd

    from torchnpsem.fitting.callbacks import TrueNoise
    from torchnpsem.jobs.fitting import CHECKPOINT, OUTPUTS, write_results
    from torchnpsem.jobs.options import ModelOptions
    from torchnpsem.jobs.outputs import check_outputs
    from torchnpsem.jobs.report import Report
    from torchnpsem.systems import Lorenz63, Lorenz96, Sinus

    out, seed = out or Path(f"demo_{system}"), seed or 0
    log_dir = flags.log_dir_for(out, log_dir)
    check_outputs([out / name for name in OUTPUTS], [])
    dynamics = dynamics or ("conv" if system == "lorenz96" else None)
    model = ModelOptions(
        dynamics, smoother, iterations=iterations, seed=seed, device=device
    ).build()
    known = {"lorenz63": Lorenz63, "sinus": Sinus, "lorenz96": Lorenz96}[system]()
    states, observations = known.simulate(STEPS, seed)
    y = pd.DataFrame(observations.numpy(), columns=known.names)
    if system == "lorenz96":
        y = y.mask(np.random.default_rng(seed).random(y.shape) < 0.5)
    else:
        y.iloc[GAP] = np.nan
    callbacks = [TrueNoise(known.Q, known.R)]
    history = model.fit(
        y,
        iterations=iterations,
        truth=states,
        log_dir=log_dir,
        checkpoint=out / CHECKPOINT,
        resume=False,
        callbacks=callbacks,
        seed=seed,
    )
    posterior = model.smooth(y, seed=seed)
    write_results(
        out,
        model,
        history,
        [posterior],
        {"system": system},
        states,
        report=Report.of(system, {"Command": flags.COMMAND.get()}, model, [y]),
    )

    lower, upper = (bound.cpu() for bound in posterior.interval(0.95))
    before, after = (
        (x.cpu() - states).square().mean().sqrt() for x in (observations, posterior.mean)
    )
    print(f"{system}: {STEPS} noisy steps with gaps and no equations, {len(history)} iterations")
    print(f"{'':24}{'estimate':>10}{'truth':>10}")
    for label, estimate, truth in (
        ("process noise Q", model.Q, known.Q),
        ("observation noise R", model.R, known.R),
    ):
        print(f"{label:24}{estimate.diagonal().mean():10.3f}{truth.diagonal().mean():10.3f}")
    print(f"RMSE of the state: {after:.3f}, down from {before:.3f} in the observations")
    covered = ((lower <= states) & (states <= upper)).double().mean()
    print(f"The 95% band holds {covered:.1%} of the true states")
    print(f"Picture: {out / 'smoothed.png'}; more in {out / 'report.html'}")
    print(f"To see the fit in TensorBoard: {flags.tensorboard_command(log_dir)}")

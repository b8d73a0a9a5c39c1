"""The step between rows, found from whole-number times that may have holes and jitter."""

import numpy as np

# In microseconds: 1, 2, 5, 10, ... up to a second, then round counts of seconds up to a week.
ROUND_STEPS = np.array(
    [digit * 10**power for power in range(6) for digit in (1, 2, 5)]
    + [unit * 10**6 * n for unit in (1, 60) for n in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
    + [3600 * 10**6 * n for n in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
)
# A row may lie this share of a step off the grid; one row in twenty may lie further.
JITTER, STRAY_SHARE = 0.3, 0.05
# A finer grid may be at most this many times finer than the usual spacing.
FINEST_DIVISION = 12


def candidate_steps(ticks: np.ndarray) -> list[int]:
    """Return the steps worth trying for distinct, increasing times, the likeliest first."""
    spacings = np.diff(ticks)
    if not len(spacings):
        return []
    exact, found = int(np.gcd.reduce(spacings)), []
    for share in (0.5, 0.1):
        typical = np.quantile(spacings, share, method="lower")
        near = spacings[(spacings > 0.6 * typical) & (spacings < 1.45 * typical)]
        distinct, counts = np.unique(near, return_counts=True)
        usual = [int(distinct[counts.argmax()])] if 2 * counts.max() > len(near) else []
        nearest = ROUND_STEPS[np.abs(np.log(ROUND_STEPS / near.mean())).argmin()]
        rounded = [int(nearest)] if abs(nearest / near.mean() - 1) < 0.1 else []
        # A clock that runs fast and is set back again has a usual spacing that is not its step.
        reset = usual and abs(nearest - near.mean()) < abs(usual[0] - near.mean())
        found += rounded + usual if reset else usual + rounded
        multiples = np.round(spacings / near.mean())
        short = multiples < 10
        found.append(round(spacings[short].sum() / multiples[short].sum()))
    finer = [exact] if exact * FINEST_DIVISION >= np.median(spacings) else []
    # Where all times lie exactly on a grid not much finer, nothing needs moving.
    exact_first = finer if (spacings == exact).mean() > STRAY_SHARE else []
    return list(dict.fromkeys([*exact_first, *found, *finer]))


def find_phase(ticks: np.ndarray, step: int) -> int:
    """Return the offset, from a multiple of `step`, that the times cluster around."""
    residues = ticks % step
    if not np.ptp(residues):
        return int(residues[0])
    distinct, counts = np.unique(residues, return_counts=True)
    if 3 * counts.max() > len(ticks):
        return int(distinct[0] if 1.2 * counts[0] > counts.max() else distinct[counts.argmax()])
    mean = np.exp(2j * np.pi * residues / step).mean()
    turn = np.angle(mean) / (2 * np.pi)
    return 0 if abs(turn) < 0.15 or abs(mean) < 0.3 else round(turn * step) % step


def nearest_slots(ticks: np.ndarray, step: int, phase: int) -> np.ndarray:
    return (ticks - phase + (step - 1) // 2) // step


def fits(ticks: np.ndarray, step: int, phase: int) -> bool:
    offsets = ticks - phase - step * nearest_slots(ticks, step, phase)
    return bool((np.abs(offsets) > JITTER * step).mean() <= STRAY_SHARE)


def round_step(ticks: np.ndarray, kind: str) -> int:
    """Return a step near the usual spacing, to suggest where none fits."""
    usual = max(float(np.median(np.diff(ticks))), 1.0)
    if kind == "dates" and usual <= ROUND_STEPS[-1]:
        return int(ROUND_STEPS[np.abs(np.log(ROUND_STEPS / usual)).argmin()])
    unit = 86400 * 10**6 if kind == "dates" else 1
    return int(float(f"{usual / unit:.1g}")) * unit

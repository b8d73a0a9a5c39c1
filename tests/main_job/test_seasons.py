import numpy as np
import pytest

from torchnpsem.fitting.peaks import Sample, find_seasons


def periods_of(values, calendar=()):
    steps = len(values)
    times = np.arange(steps)
    sample = Sample(values[:, None], None, 1.0 * times, 0 * times, np.ones((steps, 1)), times)
    return find_seasons(sample, list(calendar)).periods


def noise(seed, steps=1000):
    return np.random.default_rng(seed).standard_normal(steps)


@pytest.mark.parametrize("shape", [np.asarray, np.cumsum], ids=["white noise", "random walk"])
def test_noise_gets_no_season(shape):
    assert sum(not periods_of(shape(noise(seed))) for seed in range(100)) >= 95


def test_two_lines_are_found_beside_a_random_walk():
    angles = 2 * np.pi * np.arange(1000)
    values = 2 * np.sin(angles / 12.42) + np.cos(angles / 31.7) + 0.1 * noise(0).cumsum()
    assert periods_of(values + 0.3 * noise(1)) == pytest.approx([12.42, 31.7], rel=1e-3)


def test_a_line_snaps_to_the_calendar_and_its_harmonics_are_not_listed():
    values = np.sin(2 * np.pi * np.arange(1000) / 52.1786).clip(0) + 0.2 * noise(0)
    assert periods_of(values, [52.1786]) == [52.1786]


def test_a_cycle_that_drifts_is_no_season():
    phase = (2 * np.pi / 25 + 0.12 * noise(0, 4000)).cumsum()
    assert periods_of(np.sin(phase) + 0.05 * noise(1, 4000)) == []

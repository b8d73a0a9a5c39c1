"""A long call shows its progress, and its threads stop with it."""

from threading import Event, current_thread, main_thread

import pytest

from tests.support import hasty, sinus_data
from torchnpsem import CPFBS, NPSEM, progress, runtime, systems

pytestmark = hasty


@pytest.mark.parametrize("smoother", [None, CPFBS()])
def test_only_a_long_call_shows_a_bar(smoother, monkeypatch, capsys):
    model, y = NPSEM(systems.Sinus().dynamics(), smoother, Q=0.1, R=0.1), sinus_data(50)[1]
    calls = {
        "smoother": lambda: model.smooth(y, sweeps=2),
        "filter": lambda: model.filter(y),
        "forecast": lambda: model.forecast(y, 3),
        "simulation": lambda: model.simulate(5, initial_state=[0.0]),
    }
    for name, call in calls.items():
        for patience in (1000, 0):
            monkeypatch.setattr(progress, "PATIENCE", patience)
            call()
            assert (f"npSEM, {name}" in capsys.readouterr().err) == (patience == 0)


def test_ctrl_c_stops_the_job_of_another_thread(monkeypatch):
    monkeypatch.setattr(runtime, "loop_threads", lambda: 2)
    begun, finished = Event(), []

    def job(_):
        if current_thread() is main_thread():
            begun.wait(10)
            raise KeyboardInterrupt
        begun.set()
        with progress.counting("job", 1000) as counted:
            for _ in range(1000):
                Event().wait(0.01)
                counted(1)
        finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        runtime.side_by_side(job, range(2))
    assert begun.is_set()
    assert not finished

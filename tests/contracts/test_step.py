import copy

import pytest
import torch

from tests.support import hasty, same_state, sinus_data
from torchnpsem import LLR, NPSEM, AnchoredLLR, Callback, InputError, LinearDynamics
from torchnpsem.fitting.problem import Stream
from torchnpsem.fitting.step import em_step
from torchnpsem.model.sampled import Recipe

pytestmark = hasty

Y = sinus_data(150)[1]


class Peek(Callback):
    def on_start(self, run):
        self.run, self.first = run, (run.parameters, run.state, run.problem)


@pytest.mark.parametrize("make", [AnchoredLLR, LLR, LinearDynamics])
def test_a_step_leaves_its_arguments_alone_and_so_can_be_repeated(make):
    peek, model = Peek(), NPSEM(make(), Q="local", observation_tails="student")
    history = model.fit(Y, iterations=2, callbacks=[peek], seed=0, progress=False)
    parameters, chain, problem = peek.first
    before = copy.deepcopy(parameters)
    after, _, report = em_step(parameters, chain, problem, problem.generator(Stream.ITERATION, 1))
    assert torch.equal(report.Q, history[0].Q)
    assert same_state(parameters.dynamics, before.dynamics)
    assert same_state(parameters.noise.local, before.noise.local)
    assert not same_state(after.dynamics, before.dynamics)


def test_a_callback_sees_the_model_move_and_the_dynamics_stay_the_user_s_object():
    dynamics, peek, seen = AnchoredLLR(), Peek(), []
    model = NPSEM(dynamics)
    callbacks = [peek, lambda report: seen.append(peek.run.model.Q.item())]
    history = model.fit(Y, iterations=3, callbacks=callbacks, seed=0, progress=False)
    assert seen == pytest.approx(history.Q.flatten().tolist())
    assert model.dynamics is dynamics
    assert dynamics.kernel_tensors()["coefficients"].any()


def test_a_fit_that_fails_half_way_leaves_the_model_as_it_was(sinus_model):
    def fail(report):
        raise InputError("stop")

    model = copy.deepcopy(sinus_model)
    with pytest.raises(InputError):
        model.fit(Y, callbacks=[fail], progress=False)
    assert same_state(model, sinus_model)


def test_a_new_update_is_run_and_reported_with_no_further_code():
    def halve(parameters, sampled, problem):
        sampled.scalars["level/mean"] = sampled.sweep.paths.mean()
        return parameters.but(R=parameters.R / 2)

    peek = Peek()
    NPSEM(LinearDynamics()).fit(Y, iterations=0, callbacks=[peek], seed=0, progress=False)
    parameters, chain, problem = peek.first
    recipe = Recipe(("noise",), rules=(halve,))
    after, _, report = em_step(
        parameters, chain, problem, problem.generator(Stream.ITERATION), recipe
    )
    assert torch.equal(after.R, parameters.R / 2)
    assert abs(report.diagnostics["level/mean"]) < 0.1
    assert set(report.seconds) == {"sample", "noise", "refit"}

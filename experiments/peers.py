"""Time `particles` and pykalman. benchmark.py runs this in an environment that holds only them."""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, mcmc, state_space_models
from pykalman import KalmanFilter

DEVIATION = 0.1**0.5


class Sinus(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal()

    def PX(self, t, xp):
        return distributions.Normal(np.sin(3 * xp), DEVIATION)

    def PY(self, t, xp, x):
        return distributions.Normal(x, DEVIATION)

    def proposal0(self, data):
        return self.PX0()

    def proposal(self, t, xp, data):
        return distributions.Normal((np.sin(3 * xp) + data[t]) / 2, DEVIATION / 2**0.5)


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def conditional_sweep(y):
    sampler = mcmc.CSMC(state_space_models.Bootstrap(ssm=Sinus(), data=y), N=10, xstar=list(y))
    sampler.run()
    return sampler.hist.backward_sampling_ON2(5)


def smooth(y, count):
    """The guided filter and MCMC backward sampling, which the package's docs recommend."""
    runner = particles.SMC(
        state_space_models.GuidedPF(ssm=Sinus(), data=y), count, store_history=True
    )
    runner.run()
    return np.mean(runner.hist.backward_sampling_mcmc(count), axis=1)


def main():
    data = np.load(sys.argv[1])
    y, states, lorenz = data["y"], data["states"], data["lorenz"]
    np.random.seed(0)
    result = {"sweep": min(timed(lambda: conditional_sweep(y))[1] for _ in range(3))}
    for count in (25, 50, 100, 200, 400, 800, 1600):
        runs = [timed(lambda count=count: smooth(y, count)) for _ in range(3)]
        result["smoothing"] = min(seconds for _, seconds in runs)
        if (
            np.mean([np.sqrt(np.mean((mean - states) ** 2)) for mean, _ in runs])
            <= data["good_enough"]
        ):
            break
    learned = ["transition_matrices", "transition_covariance", "observation_covariance"]
    kalman, centred = (
        KalmanFilter(n_dim_obs=3, n_dim_state=3, em_vars=learned),
        lorenz - lorenz.mean(0),
    )
    result["pykalman"] = timed(lambda: kalman.em(centred, n_iter=100))[1]
    result["pykalman likelihood"] = kalman.loglikelihood(centred)
    print(json.dumps(result))


if __name__ == "__main__":
    main()

"""Two particle smoothers in JAX, for a known map `m` and variances `q` and `r`.

Both filter with the fully adapted proposal, from a flat prior, and return the smoothing mean.
"""

from functools import partial

import jax
import jax.numpy as jnp
import torch
from jax import random


def _filter(m, q, r, count, key, y):
    """Resample systematically. Return the last cloud, and what each step made of the one before."""
    pull, (for_noise, for_offsets) = q / (q + r), random.split(key)
    draws = r**0.5 * random.normal(for_noise, (len(y), count, y.shape[1]))
    offsets = random.uniform(for_offsets, (len(y) - 1,))
    # Each is the faster there. For a GPU, comparing all takes minutes to compile.
    search = "compare_all" if jax.default_backend() == "cpu" and count < 1000 else "scan_unrolled"

    def filter_step(cloud, given):
        value, draw, offset = given
        centred = m(cloud) - value  # About the value, float32 keeps the digits of a distance.
        edges = jnp.cumsum(jax.nn.softmax(-(centred**2).sum(1) / (2 * (q + r))))[:-1]
        chosen = jnp.searchsorted(edges, (jnp.arange(count) + offset) / count, method=search)
        moved = (1 - pull) * centred[chosen] + pull**0.5 * draw
        return value + moved, (cloud, centred, moved)

    return jax.lax.scan(filter_step, y[0] + draws[0], (y[1:], draws[1:], offsets))


def filtered(m, q, r, count, key, y):
    """The filtering mean alone."""
    final, (clouds, _, _) = _filter(m, q, r, count, key, y)
    return jnp.concatenate([clouds.mean(1), final.mean(0, keepdims=True)])


def plain(m, q, r, count, key, y):
    """The filter, and then the marginal smoothing weights backwards."""

    def smoother_step(later, given):
        cloud, centred, moved = given
        weights = later @ jax.nn.softmax((moved @ centred.T - (centred**2).sum(1) / 2) / q)
        return weights, weights @ cloud

    final, kept = _filter(m, q, r, count, key, y)
    means = jax.lax.scan(smoother_step, jnp.full(count, 1 / count), kept, reverse=True)[1]
    return jnp.concatenate([means, final.mean(0, keepdims=True)])


def by_cuthbert(m, q, r, count, key, y):
    """Its particle filter, and its backward sampler with one Metropolis move."""
    import cuthbert
    from cuthbert.smc import backward_sampler, particle_filter
    from cuthbertlib.resampling import systematic
    from cuthbertlib.smc.smoothing import mcmc

    times = jnp.arange(len(y))
    inputs = {
        "value": y,
        "pull": jnp.where(times == 0, 1.0, q / (q + r)),
        "next": jnp.roll(y, -1, 0),
        "weight": (times < len(y) - 1) / (q + r),
    }

    def centre(before, at):
        return before["mapped"] + at["pull"] * (at["value"] - before["mapped"])

    def propose(key, before, at):
        state = centre(before, at) + jnp.sqrt(at["pull"] * r) * random.normal(key, y.shape[1:])
        return {"state": state, "mapped": m(state)}

    def potential(before, after, at):
        return -at["weight"] * jnp.square(at["next"] - after["mapped"]).sum() / 2

    def density(before, after, at):
        return -jnp.square(after["state"] - centre(before, at)).sum() / (2 * at["pull"] * r)

    first, forwards, backwards = random.split(key, 3)
    runner = particle_filter.build_filter(
        lambda _: {"state": y[0], "mapped": y[0]}, propose, potential, count, systematic.resampling
    )
    filtered = cuthbert.filter(runner, inputs, runner.init_prepare(key=first), key=forwards)
    sampler = backward_sampler.build_smoother(
        density, partial(mcmc.simulate, n_steps=1), systematic.resampling, count
    )
    return cuthbert.smoother(sampler, filtered, key=backwards).particles["state"][1:].mean(1)


def compiled(smoother, m, q, r, count):
    """Return a function from sequences (B, T, d) and a seed to their means."""
    one = partial(smoother, partial(m, xp=jnp), q, r, count)

    @jax.jit
    def run(y, seed):
        keys = random.split(random.key(seed), len(y))
        return jax.vmap(one)(keys, y) if len(y) > 1 else one(keys[0], y[0])[None]

    return lambda y, seed: torch.tensor(jax.device_get(run(y, seed)))

"""Train a network through the 3-D inversion, in JAX's default float32.

Gravity does not tell depth, so a smooth inversion smears every body. In a district whose ore bodies are alike, a
network can learn what they look like. It reads the gravity map and proposes a reference model, and `volume.solve`
then makes the least change to it that fits the data. So whatever the network imagines, the result fits the survey to
its errors. The loss compares that result with the true body, and its gradient passes through the solve and its α.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxinv import volume

EDGES, SIGMA, DENSITY = 100.0 * np.arange(11), 0.01, 500.0  # m, mGal, kg/m³
MESH = volume.Mesh(450_000 + EDGES, 7_200_000 + EDGES, np.linspace(-500, 0, 6))
STATIONS = np.array(np.broadcast_arrays(*MESH.centres[:2], 20.0)).reshape(3, -1)


def surveys(rng, count):
    """Buried blocks of ore, and their noisy gravity."""
    models = np.zeros((count, *MESH.shape))
    for model in models:
        up, north, east = rng.integers((0, 1, 1), (3, 6, 6))
        length, width = rng.integers(2, 5, 2)
        model[up : up + 2, north : north + length, east : east + width] = DENSITY
    values = jax.vmap(volume.operator(MESH, STATIONS).forward)(jnp.asarray(models))
    return jnp.asarray(models), values + SIGMA * rng.normal(size=values.shape)


class Prior(eqx.Module):
    """From a gravity map to a density in each layer under each station."""

    layers: list[eqx.nn.Conv2d]

    def __init__(self, key):
        sizes, keys = (1, 16, 16, MESH.shape[0]), jax.random.split(key, 3)
        self.layers = [eqx.nn.Conv2d(*sizes[n : n + 2], 3, padding=1, key=keys[n]) for n in range(3)]

    def __call__(self, values):
        image = 5 * values.reshape(1, *MESH.shape[1:])
        for layer in self.layers[:-1]:
            image = jax.nn.gelu(layer(image))
        return DENSITY * jax.nn.sigmoid(self.layers[-1](image) - 3)


def invert(network, plan, values):
    return jax.vmap(lambda one: volume.solve(plan, one, reference=network(one)))(values)


def error(found, models):
    return jnp.linalg.norm(found.model - models) / jnp.linalg.norm(models)


def main():
    rng = np.random.default_rng(0)
    plan = volume.plan(STATIONS, sigma=SIGMA, mesh=MESH)
    (models, values), (unseen_models, unseen_values) = surveys(rng, 512), surveys(rng, 64)
    network, steps = Prior(jax.random.key(0)), 600
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))

    @eqx.filter_jit
    def step(network, state, batch):
        gradient = eqx.filter_grad(lambda net: error(invert(net, plan, values[batch]), models[batch]))(
            network
        )
        update, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, update), state

    state = optimizer.init(network)
    for _ in range(steps):
        network, state = step(network, state, rng.integers(len(models), size=16))
    smooth = jax.vmap(volume.solve, (None, 0))(plan, unseen_values)
    learned = eqx.filter_jit(invert)(network, plan, unseen_values)
    before, after = float(error(smooth, unseen_models)), float(error(learned, unseen_models))
    misfit = float(learned.misfit.max())
    print(
        f"Error of the density on unseen surveys: {before:.0%} when smooth, {after:.0%} with the learned reference"
    )
    print(f"The largest χ²/N among them is {misfit:.3f}")
    return before, after, misfit


if __name__ == "__main__":
    main()

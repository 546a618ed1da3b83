"""Train a network through the survey fit.

Readings taken in wind or after a long drive are noisier. A small network learns each station's sigma from such
records. It never sees a true sigma: its only teacher is the error of the fit at other stations.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxinv import bodies, fields

PRISMS = np.array([[2e3, 4e3, 3e3, 7e3, -3e3, -1e3], [6e3, 8e3, 2e3, 4e3, -2.5e3, -900]])
PARAMETERS = fields.Parameters(depths=np.array([1500.0]), weights=np.array([[2.0, 0.5]]), noise=0.01)


def truth(coordinates):
    return bodies.prism_gravity(coordinates, PRISMS, np.array([300.0, -250]))


def survey(rng, count=120):
    coordinates = rng.uniform(0, (1e4, 1e4, 200), (count, 3)).T
    records = rng.uniform(-1, 1, (count, 2))  # wind, and hours since the base station
    sigma = 0.03 + 1.5 * (records.sum(axis=1) > 0.3)
    return coordinates, truth(coordinates) + sigma * rng.normal(size=count), records


def network(weights, records):
    hidden = jnp.tanh(records @ weights["in"] + weights["bias"])
    return 0.5 * jnp.exp(hidden @ weights["out"])


def error(weights, coordinates, values, records, points, wanted):
    model = fields.fit(coordinates, values, sigma=network(weights, records), parameters=PARAMETERS)
    return jnp.mean((model.predict(points) - wanted) ** 2)


def main():
    rng = np.random.default_rng(0)
    points = rng.uniform((1e3, 1e3, 0), (9e3, 9e3, 200), (100, 3)).T
    cases = [(*survey(rng), points, truth(points)) for _ in range(13)]
    optimizer = optax.adam(0.03)

    @jax.jit
    def step(weights, state, case):
        value, gradient = jax.value_and_grad(error)(weights, *case)
        update, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, update), state, value

    with jax.enable_x64(True):
        weights = {"in": rng.normal(size=(2, 8)), "bias": np.zeros(8), "out": np.zeros(8)}
        state = optimizer.init(weights)
        before = float(step(weights, state, cases[-1])[2]) ** 0.5
        for count in range(240):
            weights, state, _ = step(weights, state, cases[count % 12])
        after = float(step(weights, state, cases[-1])[2]) ** 0.5
    print(f"RMS error on an unseen survey: {before:.3f} mGal before training, {after:.3f} after")
    return before, after


if __name__ == "__main__":
    main()

"""Place new stations where they most reduce the predicted error of a map.

The standard error depends on where the stations are, not on what they read, so it can be minimized before
going to the field.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxinv import fields

SIDE = 10e3
PARAMETERS = fields.Parameters(depths=np.array([2000.0]), weights=np.array([[2.0, 0.5]]), noise=0.05)


def height(east, north):
    return 200 + 150 * jnp.sin(east / 1700) * jnp.cos(north / 2300)


def main():
    rng = np.random.default_rng(0)
    existing = rng.uniform(0, (0.5, 1), (30, 2))  # the western half is surveyed already
    east, north = np.meshgrid(*[np.linspace(0, SIDE, 15)] * 2)
    optimizer = optax.adam(0.01)

    def error(new):
        x, y = SIDE * jnp.concatenate([existing, new]).T
        model = fields.fit((x, y, height(x, y)), np.zeros(x.size), parameters=PARAMETERS)
        return jnp.sqrt(jnp.mean(model.standard_error((east, north, 400.0)) ** 2))

    @jax.jit
    def step(new, state):
        value, gradient = jax.value_and_grad(error)(new)
        update, state = optimizer.update(gradient, state)
        return jnp.clip(new + update, 0, 1), state, value

    with jax.enable_x64(True):
        new = rng.uniform(0, 1, (15, 2))
        state, errors = optimizer.init(new), []
        for _ in range(150):
            new, state, value = step(new, state)
            errors.append(float(value))
    print(f"predicted RMS error: {errors[0]:.3f} mGal with random new stations, {errors[-1]:.3f} when placed")
    print((SIDE * np.asarray(new)).round())
    return errors[0], errors[-1]


if __name__ == "__main__":
    main()

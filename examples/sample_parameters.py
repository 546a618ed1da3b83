"""Sample a survey's depth, signal and noise with NumPyro, through the marginal likelihood.

The fit chooses one best set of parameters. Their posterior says how well the survey determines them.
This runs in JAX's default precision, float32.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

from jaxinv import fields

TRUTH = {"depth": 1500.0, "signal": 2.0, "noise": 0.05}
STATIONS = 120


def survey():
    """The field of random point masses on a plane at the true depth, on a UTM map."""
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 10e3, (2, STATIONS))
    step, depth = 500.0, TRUTH["depth"]
    x, y = np.reshape(np.meshgrid(*[np.arange(-10e3, 20e3, step)] * 2), (2, -1))
    attraction = depth / ((east[:, None] - x) ** 2 + (north[:, None] - y) ** 2 + depth**2) ** 1.5
    masses = rng.normal(0, TRUTH["signal"] * 2 * depth * step / (2 * np.pi) ** 0.5, x.size)
    values = attraction @ masses + rng.normal(0, TRUTH["noise"], STATIONS)
    return (east + 500e3, north + 7200e3, np.zeros(STATIONS)), values


def main():
    model = fields.fit(*survey())

    def posterior():
        depth = numpyro.sample("depth", distributions.LogUniform(300, 6000))
        signal = numpyro.sample("signal", distributions.LogUniform(0.2, 20))
        noise = numpyro.sample("noise", distributions.LogUniform(0.005, 0.5))
        one_simple_layer = fields.Parameters(depth[None], signal * jnp.array([[1.0, 0.0]]), noise)
        numpyro.factor("survey", model.log_likelihood(one_simple_layer))

    sampler = MCMC(NUTS(posterior, dense_mass=True), num_warmup=150, num_samples=250, progress_bar=False)
    sampler.run(jax.random.key(0))
    samples = {name: np.asarray(draws) for name, draws in sampler.get_samples().items()}
    for name, true in TRUTH.items():
        print(f"{name}: {samples[name].mean():.3g} ± {samples[name].std():.2g}; truly {true:g}")
    return samples, int(sampler.get_extra_fields()["diverging"].sum())


if __name__ == "__main__":
    main()

import jax.numpy as jnp
import numpy as np

from jaxinv import fields

_STATIONS = np.random.default_rng(0).uniform(1, 2, (4, 12)) * [[900], [900], [40], [3]]


def _fit(x):
    """Through the coordinates, the values and the parameters at once."""
    stations = x[:48].reshape(4, 12)
    parameters = fields.Parameters(x[48:49], x[49:51].reshape(1, 2), x[51])
    model = fields.fit(stations[:3], stations[3], parameters=parameters)
    points = (stations[0, :3] + 50, stations[1, :3], 120.0)
    return jnp.stack([model.predict(points), model.standard_error(points)])


CASES = {
    "fit": (_fit, np.r_[_STATIONS.ravel(), 300.0, 2.0, 1.0, 0.1]),
    "transform": (
        lambda x: fields.transform(x, "d_up", spacing=100.0, upward=-50.0, cutoff=400.0),
        np.random.default_rng(0).uniform(1, 2, (8, 9)),
    ),
}

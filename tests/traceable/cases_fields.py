import functools

import numpy as np

from jaxinv import fields
from tests.traceable.case import Case

_STATIONS = np.random.default_rng(0).uniform(1, 2, (4, 12)) * [[900], [900], [40], [3]]
_NUMBERS = np.array([300.0, 2.0, 1.0, 0.1])
_POINTS = np.r_[_STATIONS[0, :3] + 50, _STATIONS[1, :3], 120.0, 130, 140]


def _parameters(x):
    return fields.Parameters(x[:1], x[1:3].reshape(1, 2), x[3])


def _fit(x, **options):
    """Through the coordinates, the values and the parameters at once."""
    stations = x[:48].reshape(4, 12)
    model = fields.fit(stations[:3], stations[3], parameters=_parameters(x[48:]), **options)
    return model.predict(_POINTS.reshape(3, 3)), model.status


@functools.cache
def _model(solver="dense"):
    return fields.fit(_STATIONS[:3], _STATIONS[3], parameters=_parameters(_NUMBERS), solver=solver)


def _error(x):
    model = fields.fit(x[:36].reshape(3, 12), _STATIONS[3], parameters=_parameters(x[36:]))
    return model.standard_error(_POINTS.reshape(3, 3)), model.status


def _draws(x):
    model = fields.fit(_STATIONS[:3], _STATIONS[3], parameters=_parameters(x))
    return model.sample(0, _POINTS.reshape(3, 3), 2), model.status


CASES = {
    "fit": Case(_fit, np.r_[_STATIONS.ravel(), _NUMBERS]),
    "fit: fast": Case(functools.partial(_fit, solver="fast"), np.r_[_STATIONS.ravel(), _NUMBERS]),
    "Model.predict": Case(lambda x: _model().predict(x.reshape(3, 3), "total_gradient"), _POINTS),
    "Model.standard_error": Case(_error, np.r_[_STATIONS[:3].ravel(), _NUMBERS]),
    "Model.log_likelihood": Case(lambda x: _model().log_likelihood(_parameters(x)), _NUMBERS),
    "Model.log_likelihood: fast": Case(lambda x: _model("fast").log_likelihood(_parameters(x)), _NUMBERS),
    "Model.sample": Case(_draws, _NUMBERS),
    "transform": Case(
        lambda x: fields.transform(x, "d_up", spacing=100.0, upward=-50.0, cutoff=400.0),
        np.random.default_rng(0).uniform(1, 2, (8, 9)),
    ),
}

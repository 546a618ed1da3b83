"""How well parallel lines resolve a model's field."""

import numpy as np

from jaxinv.fields.covariance._local import SMALL, withhold
from jaxinv.fields.covariance._prior import Data, Prior, Stations, errors
from jaxinv.fields.lines import _geometry


def midway_share(prior: Prior, stations: Stations) -> float:
    """The standard error midway between two lines, over that on a withheld line, which doubles the gap."""
    along, gap = _geometry.usual_distances(stations)
    north, east = np.meshgrid(max(along, gap / 5) * np.arange(-7, 8), [-2, -1, 1, 2])
    # The stations of four lines around a point, which comes last: at half the gap, and at the whole.
    east, north = np.append(east, 0) * np.array([[gap / 2], [gap]]), np.append(north, 0)
    one, usual = np.ones(east.size), np.argsort(stations.up)[stations.up.size // 2]
    ideal = stations.take(np.full(east.size, usual))._replace(east=east.ravel(), north=np.tile(north, 2))
    ideal = ideal._replace(
        line=np.full(east.size, -1), variance=one * np.median(stations.variance), slope=0 * one
    )
    index = np.pad(np.arange(east.size).reshape(2, -1), [(0, 0), (SMALL - north.size, 0)], constant_values=-1)
    variances = withhold(prior, Data(ideal, one[:, None]), index, 1).variance[:, 0] - errors(prior, ideal)[0]
    return float(np.sqrt(max(variances[0], 0) / max(variances[1], 1e-300)))

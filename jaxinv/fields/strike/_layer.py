"""The part of a model that follows the strike: one more layer of point sources, so that it stays harmonic."""

from typing import Any, NamedTuple

from jaxinv.fields.covariance import _drape
from jaxinv.fields.derived._quantities import Operator


class Strike(NamedTuple):
    """The sources, and a map of the strike with a row for each place."""

    layer: _drape.Layer
    places: Any  # east and north
    azimuth: Any  # degrees east of the map's north, from 0 to 180
    clarity: Any  # from 0 where no direction predicts the lines better than another, to 1

    def evaluate(self, kinds: tuple[str, ...], wanted: Operator | None, points: Any, beside: Any) -> Any:
        """A quantity of the sources at `points`. Its accuracy counts against that of the planes, `beside` it."""
        return _drape.field_of("field", self.layer, kinds, wanted, points, beside)

"""Travel times in a medium whose speed depends on depth: rays, inversion, and the band of all that fits."""

from jaxinv.traveltime._band import Band, waveguides
from jaxinv.traveltime._edges import Edges, band_edges
from jaxinv.traveltime._equivalent import equivalent
from jaxinv.traveltime._files import Curves, band, forward, load
from jaxinv.traveltime._forward import Kind, Rays, arrivals, herglotz_wiechert, rays
from jaxinv.traveltime._invert import Inversion, invert
from jaxinv.traveltime._measures import (
    admissible,
    cauchy_g,
    cauchy_h,
    layers_to_measure,
    majorant,
    measure_to_layers,
    universal_sequence,
    widest,
)
from jaxinv.traveltime._refit import refit
from jaxinv.traveltime._refraction import Refraction, refraction
from jaxinv.traveltime.confidence._result import ConfidenceBand
from jaxinv.traveltime.wells._checkshots import IntervalSpeeds, checkshots

__all__ = [
    "Band",
    "ConfidenceBand",
    "Curves",
    "Edges",
    "IntervalSpeeds",
    "Inversion",
    "Kind",
    "Rays",
    "Refraction",
    "admissible",
    "arrivals",
    "band",
    "band_edges",
    "cauchy_g",
    "cauchy_h",
    "equivalent",
    "checkshots",
    "forward",
    "herglotz_wiechert",
    "invert",
    "layers_to_measure",
    "load",
    "majorant",
    "measure_to_layers",
    "rays",
    "refit",
    "refraction",
    "universal_sequence",
    "waveguides",
    "widest",
]

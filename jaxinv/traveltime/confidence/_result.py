"""The band of profiles that fit measured picks."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxinv.core.checks import one_of
from jaxinv.core.errors import InputError
from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.traveltime._band import Band
from jaxinv.traveltime._profile import relative_radius, unflatten
from jaxinv.traveltime._units import Arrays

if TYPE_CHECKING:
    import xarray as xr

EDGES = "deepest", "shallowest"


@pytree
class ConfidenceBand(Band):
    """For each speed in `levels`, the depths at which a profile that fits the picks can reach it.

    The picks confine τ(p) to a corridor, and each edge is the optimum of a linear programme over all profiles in it.
    `deepest` is infinite, or the radius, at a speed that no ray is sure to reach.

    In the `certificate`, `b` are the multipliers of the corridor at `speed`, and `b0` is the part of all other
    conditions. The flattened deep edge is at most b0 + sum of b τ, with τ the upper limit where b > 0 and the lower
    one where b < 0. `gap` is the greater of the two edges' relative gaps. `singular_speeds` are those where b > 0.
    """

    hidden_delay: np.ndarray = None  # type: ignore[assignment]
    """The greatest jump in τ of an undetected waveguide just under each level, among those that the band holds."""
    hidden_thickness: np.ndarray = None  # type: ignore[assignment]
    """Its greatest flattened thickness, if it is slower by all of `contrast`."""
    slowness: np.ndarray = None  # type: ignore[assignment]
    """With `tau_lower` and `tau_upper`, the corridor."""
    tau_lower: np.ndarray = None  # type: ignore[assignment]
    tau_upper: np.ndarray = None  # type: ignore[assignment]
    edge_thickness: np.ndarray = None  # type: ignore[assignment]
    """(levels, 2, layers), flattened. With `edge_speed`, the layers from which `profile` builds the deepest and the
    shallowest profile."""
    edge_speed: np.ndarray = None  # type: ignore[assignment]
    confidence: float = static(default=0.95)
    gradient: float | None = static(default=None)
    contrast: float = static(default=0.0)
    holes: tuple[tuple[float, float], ...] = static(default=())
    """The ranges of distance in which the picks leave a hole or step up, and which may hide a waveguide."""

    _not_by_level = "slowness", "tau_lower", "tau_upper"
    _dimensions = Band._dimensions | {
        "level": Band._dimensions["level"] + " hidden_delay hidden_thickness",
        "limit": "slowness tau_lower tau_upper",
        "level edge slab": "edge_thickness edge_speed",
    }

    @not_traceable
    def profile(
        self, level: int, *, edge: Literal["deepest", "shallowest"] = "deepest"
    ) -> tuple[np.ndarray, np.ndarray]:
        """A stack of layers whose τ(p) keeps to the corridor, and which touches an edge of the band at one level.

        Args:
            level: An index into the flattened array of `levels`.
            edge: Which edge. At a speed that no ray is sure to reach, this gives the profile of the last that is.

        Returns:
            Its nodes of true depth and speed.
        """
        one_of(edge, EDGES, "edge")
        shape = self.levels.size, 2, -1
        thickness, speed = (
            np.asarray(x, float).reshape(shape)[level, EDGES.index(edge)]
            for x in (self.edge_thickness, self.edge_speed)
        )
        if not (speed > 0).any():
            raise InputError(f"No ray reaches the speed {np.ravel(self.levels)[level]:g}.")
        depth = unflatten(np.repeat(np.r_[0, np.cumsum(thickness[speed > 0])], 2)[1:-1], self.radius)
        return depth, np.repeat(speed[speed > 0], 2) * relative_radius(depth, self.radius)

    def _solved(self, values: Any) -> np.ndarray:
        return np.flatnonzero(np.isfinite(values.hidden_delay))

    @property
    def summary(self) -> dict[str, Any]:
        """The main facts, which the command puts in summary.json."""
        bounded = np.isfinite(np.ravel(self.hidden_delay))
        return self._summary(np.where(bounded, np.ravel(np.asarray(self.width)), 0)) | {
            "confidence": self.confidence,
            "gradient": self.gradient,
            "contrast": self.contrast,
            "holes": self.holes,
            "greatest_hidden_delay": float(np.ravel(self.hidden_delay)[bounded].max(initial=0)),
        }

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The result as labelled arrays, with their units where the input stated them."""
        dataset = Band.to_xarray(self)
        dataset["certificate_b"].attrs.update(dataset["levels"].attrs)  # depth per unit of time
        return dataset

    def _tables(self, arrays: Arrays) -> dict[str, Any]:
        tables = Band._tables(self, arrays)
        tables["band.csv"] |= arrays.table("hidden_delay hidden_thickness")
        return tables | {"corridor.csv": arrays.table("slowness tau_lower tau_upper")}

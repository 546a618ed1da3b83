"""The entry points that start from a file: a reader's record, taken through a command's steps, or a stored result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, SolveError, argument, warn
from jaxinv.core.precision import convenient, instead, not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.results import details_of, with_warnings
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.traveltime._band import Band, Certificate, reshaped, solve_band
from jaxinv.traveltime._forward import MOST_ARRIVALS, Kind, Rays, arrivals, rays
from jaxinv.traveltime._invert import Inversion, invert
from jaxinv.traveltime._profile import single_profile, unpack_model
from jaxinv.traveltime._refraction import Refraction
from jaxinv.traveltime._result import FORMAT, Result
from jaxinv.traveltime._units import Arrays
from jaxinv.traveltime._waveguides import envelope_of_model, envelope_of_rays
from jaxinv.traveltime.confidence._result import ConfidenceBand
from jaxinv.traveltime.confidence._terms import no_waveguides
from jaxinv.traveltime.wells._checkshots import IntervalSpeeds

if TYPE_CHECKING:
    from jaxinv.io.seismic.earth import SpeedModel
    from jaxinv.io.seismic.picks import Picks


@pytree
class Curves(Result):
    """The travel-time curves of a model, as `forward` returns them.

    Attributes:
        depth, velocity: The nodes of the model.
        arrivals: The earliest rays at each distance, of shape (distances, count). In a well, the distances
            repeat for each depth.
        rays: Rays to the surface that sample every branch.
        radius: That of the sphere, or None for a flat model.
        unit: The unit of length; empty if it is not known.
        receiver_depth: That of each row of `arrivals`, or None at the surface.
    """

    depth: np.ndarray
    velocity: np.ndarray
    arrivals: Rays
    rays: Rays
    radius: float | None = static()
    unit: str = static()
    _facts: tuple[tuple[str, Any], ...] = static()
    receiver_depth: np.ndarray | None = None

    _optional = ("receiver_depth",)
    _dimensions = {
        "node": "depth velocity",
        "receiver": "receiver_depth",
        "receiver arrival": " ".join(f"arrivals.{name}" for name in Rays.__annotations__),
        "ray": " ".join(f"rays.{name}" for name in Rays.__annotations__),
    }

    @property
    def summary(self) -> dict[str, Any]:
        """The main facts, which the command puts in summary.json."""
        first = self._arrays().arrivals_time[:, 0]
        counts = {"distances": first.size, "no_ray": int(np.isnan(first).sum())}
        return self._geometry() | dict(self._facts) | counts

    def _tables(self, arrays: Arrays) -> dict[str, Any]:
        kinds = np.array([kind.name.lower().replace("_", " ") for kind in Kind], object)
        listed = arrays.arrivals_kind != Kind.NO_RAY
        listed[:, 0] = True  # a shadow keeps one row
        names, tables = "distance time slowness tau turning_depth kind", {}
        for part, rows in ("arrivals", listed), ("rays", slice(None)):
            columns = {name: getattr(arrays, f"{part}_{name}")[rows] for name in names.split()}
            tables[f"{part}.csv"] = arrays.table(names, **columns | {"kind": kinds[columns["kind"]]})
        if self.receiver_depth is not None:
            depth = arrays.receiver_depth[np.nonzero(listed)[0]]
            tables["arrivals.csv"] |= arrays.table("receiver_depth", receiver_depth=depth)
        return tables


@instead("Call traveltime.arrivals or traveltime.rays.")
@convenient
def forward(
    model: "SpeedModel",
    distance: ArrayLike | None = None,
    *,
    source_depth: float | None = None,
    receiver_depth: ArrayLike | None = None,
    count: int | None = None,
    diffracted: bool = False,
    reflections: bool = False,
) -> Curves:
    """The arrivals and the rays of one model together, with their picture, report and tables.

    Args:
        model: From `io.read_speed_model`, or ``io.SpeedModel(depth, velocity)``.
        distance, source_depth, diffracted, reflections: As for `arrivals`.
        receiver_depth: One or several, each of which gets every distance. With several, `distance` is 0 by default.
        count: How many arrivals to list at each receiver. By default the first, or with `reflections` all.

    Returns:
        What ``jaxinv traveltime forward`` writes.

    Example:
        >>> from jaxinv import io, traveltime
        >>> curves = traveltime.forward(io.read_speed_model("examples/data/crust.csv"), [20, 40])
        >>> curves.arrivals.time[:, 0].round(2).tolist()
        [3.97, 7.8]
        >>> curves.report("times.html")
    """
    if not hasattr(model, "form"):
        raise InputError("forward needs a SpeedModel. For arrays, pass io.SpeedModel(depth, velocity).")
    depth, velocity, radius = single_profile(*unpack_model(model, None, None, None)[:3])
    source = float(depth[0] if source_depth is None else finite(source_depth, "source_depth", ndim=0))
    distance = None if distance is None else finite(distance, "distance").ravel()
    well = None if receiver_depth is None else finite(receiver_depth, "receiver_depth").ravel()
    if well is not None and not well.size:
        raise InputError("receiver_depth is empty.")
    if well is not None and well.size > 1 and distance is None:
        distance = np.zeros(1)
    listing = functools.partial(
        arrivals,
        model,
        distance,
        source_depth=None if source_depth is None else source,
        receiver_depth=well,
        diffracted=diffracted,
        reflections=reflections,
    )
    found = _all_arrivals(listing) if reflections and count is None else listing(count=count or 1)
    if well is not None:
        well = np.repeat(well, found.time.shape[1])
        found = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), found)
    facts = ("wave", model.wave), ("model", model.form), ("source_depth", source)
    return Curves(depth, velocity, found, rays(model, source_depth=source), radius, model.unit, facts, well)


def _all_arrivals(listing: Callable[..., Rays]) -> Rays:
    """The result of `listing` with a count that leaves no arrival out, and no place that is spare everywhere."""
    for count in 16, 64, MOST_ARRIVALS:
        found = listing(count=count)
        if (most := (found.kind != Kind.NO_RAY).sum(-1).max(initial=1)) < count:
            break
    else:
        warn(f"Only the {MOST_ARRIVALS} earliest arrivals at each receiver are listed.")
    return jax.tree.map(lambda x: x[..., :most], found)


@instead("Call it once outside, then traveltime.band_edges.")
@convenient
def band(
    depth: "ArrayLike | SpeedModel | Picks | Inversion",
    velocity: ArrayLike | None = None,
    levels: ArrayLike | None = None,
    *,
    radius: float | None = None,
    floor: ArrayLike | None = None,
    profiles: int = 3,
    confidence: float | None = None,
    gradient: float | None = None,
    waveguides: bool = True,
    contrast: float | None = None,
) -> Band:
    """The least and greatest depth at which any profile with the same travel times reaches each speed.

    For a model, sources and receivers are at the surface, and the set of profiles is that of Gerver and
    Kudryavtseva (1997). For picks it is those that fit them at a stated confidence.

    Args:
        depth, velocity: Nodes of a model, as for `rays`. In place of both, pass a `SpeedModel`, `Picks` or
            their `Inversion`, as in ``band(model, levels)``.
        levels: Speeds. On a sphere they are flattened ones, v R / r. By default about 250, which are densest
            just under each waveguide. For picks, 64 in equal ratios up to the greatest speed that they prove.
        radius: The radius of the sphere, if the model is given as arrays. Without it they are flat.
        floor: The least speed allowed in the waveguides, flattened like `levels`: one number, or one each.
        profiles: How many of the deepest profiles the picture and the tables show.
        confidence: For picks alone, like the next three. The chance that the band holds the whole profile:
            0.95 by default.
        gradient: The greatest rise of true speed per unit of depth. It rules discontinuities out.
        waveguides: False, if the flattened speed is known never to fall with depth.
        contrast: By what share of the speed above it a waveguide of which the picks show no sign may be slower.
            0.1 by default; 1 allows any speed, and 0 no such waveguide.

    Returns:
        The band, in true depths. From picks it is a `ConfidenceBand`. A level that no returning ray reaches gets NaN,
        the status NO_ROOT and a warning.

    Raises:
        InputError: If rays reach none of the levels. A model given as arrays draws only the warning.
        SolveError: If the deep edge is not bracketed within 1 %. Again, arrays draw only a warning.

    Example:
        >>> from jaxinv import io, traveltime
        >>> band = traveltime.band(io.read_speed_model("examples/data/crust.csv"), [5.5, 6.1])
        >>> band.depth.round(1).tolist(), (band.width > 3).tolist()
        ([5.0, 22.0], [False, True])
    """
    source: Any = depth
    if dataclasses.is_dataclass(depth) and hasattr(depth, "time"):
        source = invert(source)
    depth, velocity, radius, levels = unpack_model(source, velocity, radius, levels)
    limits = {"confidence": confidence, "gradient": gradient, "contrast": contrast}
    result: Band
    if isinstance(source, Inversion):
        result = source.band(levels, floor=floor, profiles=profiles, waveguides=waveguides, **limits)
    elif given := [argument(k) for k, v in limits.items() if v is not None] + [no_waveguides()] * (
        not waveguides
    ):
        raise InputError(f"{given[0]} applies to picks. The band of a model is exact.")
    else:
        envelope = envelope_of_model(*single_profile(depth, velocity, radius))
        if not hasattr(source, "form"):  # arrays, not a SpeedModel
            return solve_band(envelope, levels, floor, profiles, unit="")
        if source.form == "layers of constant speed" and envelope.guides:
            remedy = argument("midpoints", True)
            warn(f"The table is read as a staircase. If it stands for a smooth profile, pass {remedy}.")
        facts = {"wave": source.wave, "model": source.form}
        result = solve_band(envelope, levels, floor, profiles, source.unit, **facts)
    if np.isnan(result.deepest).all():
        fastest = result._envelope.speeds.max()
        raise InputError(f"No ray reaches any of these levels: the greatest speed is {fastest:.6g}.")
    if (result.gap > 1e-2).any():
        raise SolveError(
            f"The band is bracketed only to {np.nanmax(result.gap):.0%}. Smooth the model, or choose "
            "levels further from the waveguides' speeds."
        )
    return result


_CLASSES = {
    cls.__name__: cls for cls in (Inversion, Band, ConfidenceBand, Refraction, Curves, IntervalSpeeds)
}
_PARTS = {"certificate": Certificate, "arrivals": Rays, "rays": Rays}


@not_traceable
def load(path: PathLike) -> Inversion | Band | Refraction | Curves | IntervalSpeeds:
    """Open a result that its `save` method stored.

    Args:
        path: The netCDF file.

    Returns:
        A result of the class that was saved, with its warnings. All its methods work as they did.
    """
    from jaxinv.io.netcdf import open_result

    with open_result(path, *FORMAT) as dataset:
        values = {name: _hashable(value) for name, value in details_of(dataset).items()}
        for name, array in dataset.variables.items():
            is_number = array.dtype.kind == "f" and not array.ndim
            values[str(name)] = array.values.item() if is_number else array.values
        if model := {name[6:]: value for name, value in values.items() if name.startswith("model_")}:
            build: Any = envelope_of_rays if "slowness" in model else envelope_of_model
            values["_envelope"] = build(**model, radius=values["radius"])
        result = _assemble(_CLASSES[values["kind"]], values)
        if isinstance(result, Band):
            result = reshaped(result, values["_shape"])
        return with_warnings(result, values["warnings"])


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _assemble(cls: Any, values: dict[str, Any], prefix: str = "") -> Any:
    names = [field.name for field in dataclasses.fields(cls)]
    values = dict.fromkeys(getattr(cls, "_optional", ())) | values
    return cls(*(_assemble(_PARTS[n], values, f"{n}_") if n in _PARTS else values[prefix + n] for n in names))

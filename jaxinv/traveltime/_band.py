"""The band that all profiles with the same travel times sweep out."""

import dataclasses
import functools
import json
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import jax
import numpy as np

from jaxinv.core.checks import all_positive, finite, one_of, positive
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient, instead, not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.traveltime import _waveguides
from jaxinv.traveltime._measures import atom_bound
from jaxinv.traveltime._profile import flatten, single_profile, unflatten, unpack
from jaxinv.traveltime._result import Result
from jaxinv.traveltime._units import Arrays
from jaxinv.traveltime._waveguides import SLOWEST, Envelope
from jaxinv_kernels import exchange
from jaxinv_kernels.arrays import bucket, pad

if TYPE_CHECKING:
    from jaxinv.io.seismic.earth import SpeedModel

GAP = 1e-6


@pytree
class Waveguide:
    """A waveguide of a model. On a sphere `speed` and `length` are flattened, and the depths are true."""

    speed: float
    """u0, the greatest speed above it."""
    top: float
    bottom: float
    length: float
    """L. τ(p) of a surface source jumps by 2 L / u0 at p = 1 / u0."""
    a: np.ndarray
    """With `s`, its measure, as a quadrature."""
    s: np.ndarray
    x: np.ndarray
    majorant: np.ndarray
    """M at the points `x`, with any other waveguides held as they are."""


@pytree
class Certificate:
    """For each level, the dual pair that proves that no profile with the same times lies below `depth`."""

    depth: np.ndarray
    b0: np.ndarray
    """One for each waveguide, in units of length. With one waveguide, every s has
    b0 + sum of b / (s + x) >= L kappa(s, t), and the flattened width is at most b0 + sum of b M(x)."""
    b: np.ndarray
    speed: np.ndarray
    """The speeds u at which the masses b lie: x = 1 - (u0/u)². NaN where b is padding."""

    _gaps = ("speed",)


@pytree
class Band(Result):
    """For each speed in `levels`, the depths at which a profile with the same travel times can reach it."""

    levels: np.ndarray
    shallowest: np.ndarray
    deepest: np.ndarray
    gap: np.ndarray
    """The certificate's relative gap, on the flattened depth below the Herglotz-Wiechert one."""
    depth: np.ndarray
    """Where the given model reaches the speed. From picks, the Herglotz-Wiechert depth."""
    atoms: np.ndarray
    """The number of slow layers of the deepest profile above the level."""
    atom_bound: np.ndarray
    """The bound on `atoms` that the universal sequence gives for one waveguide and no floor; else -1."""
    layer_thickness: np.ndarray
    """(levels, layers), flattened. With `layer_speed` and `layer_waveguide`, the layers of the deepest
    profile. Padding has no thickness and a speed of NaN."""
    layer_speed: np.ndarray
    layer_waveguide: np.ndarray
    singular_speeds: np.ndarray
    """(levels, points): the speeds at which the deepest profile has dY/du = 0, padded with NaN."""
    certificate: Certificate
    status: np.ndarray
    note: str = static()
    _envelope: Envelope = static()
    floor: tuple[float, ...] | None = static(default=None)
    """The least speeds allowed in the waveguides, as given."""
    radius: float | None = static(default=None)
    unit: str = static(default="")
    """The unit of length; empty if it is not known."""
    _facts: tuple[tuple[str, Any], ...] = static(default=())  # about the model or the picks
    _profile_count: int = static(default=3)

    _shown = "levels", "shallowest", "deepest", "radius", "status"
    _gaps = "layer_speed", "singular_speeds"
    _not_by_level: ClassVar[tuple[str, ...]] = ()
    _dimensions = {
        "level": "levels shallowest deepest width gap depth atoms atom_bound status certificate.depth",
        "level layer": "layer_thickness layer_speed layer_waveguide",
        "level point": "singular_speeds",
        "level waveguide": "certificate.b0",
        "level mass": "certificate.b certificate.speed",
    }

    @property
    def width(self) -> np.ndarray:
        """The deepest less the shallowest depth of each level."""
        return self.deepest - self.shallowest

    @not_traceable
    def profile(
        self, level: int, *, edge: Literal["deepest", "shallowest"] = "deepest"
    ) -> tuple[np.ndarray, np.ndarray]:
        """A profile that has the same τ(p) and touches an edge of the band at one level.

        Args:
            level: An index into the flattened array of `levels`.
            edge: Which edge. Without a floor the shallow one is a limit, which a thin layer of speed 1e-4 u0
                comes close to.

        Returns:
            Its nodes of true depth and speed.
        """
        one_of(edge, ("deepest", "shallowest"), "edge")
        layers = self.layer_thickness, self.layer_speed, self.layer_waveguide
        thickness, speed, owner = (np.asarray(x, float).reshape(self.levels.size, -1)[level] for x in layers)
        guides, s_max = list(self._envelope.guides), _greatest_s(self._envelope, self.floor)
        for j, guide in enumerate(guides):
            own, most = (owner == j) & (thickness > 0), SLOWEST if s_max is None else s_max[j]
            if edge == "deepest" and own.any():
                s = (guide.slowness * speed[own]) ** -2 - 1
                guides[j] = dataclasses.replace(guide, s=s, thickness=thickness[own])
            # For a level above the waveguide the model's own layers will do, unless they break the floor.
            elif edge == "shallowest" or not guide.s.size or guide.s.max() > most:
                guides[j] = guide.as_one_layer(most)
        unchanged = tuple(guides) == self._envelope.guides
        return self._envelope.model if unchanged else _waveguides.rebuild(self._envelope, guides)

    def _solved(self, values: Any) -> np.ndarray:
        """The levels that have a certificate and a deepest profile. `values` is the band, or its `_arrays`."""
        return np.flatnonzero(values.atoms)

    @functools.cached_property
    def _extremal(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The deepest profiles of a few levels, spread evenly over the solved ones."""
        levels, count = self._solved(self), self._profile_count
        if levels.size > count:
            levels = levels[(np.linspace(0, 1, count + 2)[1:-1] * levels.size).astype(int)]
        return {k: self.profile(k) for k in levels.tolist()}

    @property
    def summary(self) -> dict[str, Any]:
        """The main facts, which the command puts in summary.json."""
        return self._summary(np.ravel(np.asarray(self.width)))

    def _summary(self, width: np.ndarray) -> dict[str, Any]:
        widest = np.argmax(np.nan_to_num(width, nan=-1))
        return {
            **self._geometry(),
            **dict(self._facts),
            "waveguides": self._envelope.describe_guides(),
            "note": self.note,
            "levels": width.size,
            "greatest_width": float(width[widest]),
            "widest_at": float(np.ravel(self.levels)[widest]) if width[widest] > 0 else None,
            "greatest_gap": float(np.fmax.reduce(np.asarray(self.gap), None)),
            "floor": self.floor,
        }

    def _variables(self) -> dict[str, tuple[str, Any]]:
        return Result._variables(reshaped(self, (self.levels.size,))) | self._envelope.variables()

    def _details(self) -> dict[str, Any]:
        return super()._details() | {"_shape": self.levels.shape}

    def _arrays(self) -> Arrays:
        return Arrays(**vars(super()._arrays()), extremal=self._extremal, profile=self.profile)

    def _tables(self, arrays: Arrays) -> dict[str, Any]:
        names = "level shallowest model_depth deepest width gap atoms atom_bound"
        edges = arrays.table(names, level=arrays.levels, model_depth=arrays.depth)
        tables: dict[str, Any] = {"band.csv": edges}
        solved = self._solved(arrays)
        if arrays.atoms.any() or (self._envelope.guides and solved.size):
            used = np.nonzero(arrays.layer_thickness)
            tables["layers.csv"] = arrays.table(
                "level waveguide thickness speed",
                level=arrays.levels[used[0]],
                waveguide=arrays.layer_waveguide[used] + 1,
                thickness=arrays.layer_thickness[used],
                speed=arrays.layer_speed[used],
            )
        if solved.size:
            records = (_certificate_record(arrays, k) for k in solved.tolist())
            tables["certificate.json"] = "[\n" + ",\n".join(records) + "\n]\n"
        if self._extremal:
            nodes = [(0 * z + arrays.levels[k], z, v) for k, (z, v) in self._extremal.items()]
            level, z, v = np.hstack(nodes)
            tables["profiles.csv"] = arrays.table("level depth velocity", level=level, depth=z, velocity=v)
        return tables


def _certificate_record(arrays: Arrays, k: int) -> str:
    used, singular = arrays.certificate_b[k] != 0, arrays.singular_speeds[k]
    record = {
        "level": arrays.levels[k],
        "deepest": arrays.deepest[k],
        "bound": arrays.certificate_depth[k],
        "gap": arrays.gap[k],
        "b0": arrays.certificate_b0[k],
        "b": arrays.certificate_b[k, used],
        "at_speeds": arrays.certificate_speed[k, used],
        "singular_speeds": singular[np.isfinite(singular)],
    }
    return json.dumps({name: value.tolist() for name, value in record.items()})


B = TypeVar("B", bound=Band)


def reshaped(band: B, shape: tuple[int, ...]) -> B:
    """`band` with its levels in another shape."""
    fixed: dict[str, Any] = {name: getattr(band, name) for name in band._not_by_level}
    rest = dataclasses.replace(band, **dict.fromkeys(fixed))  # type: ignore[arg-type]
    return dataclasses.replace(
        jax.tree.map(lambda x: x.reshape((*shape, *x.shape[band.levels.ndim :])), rest), **fixed
    )


@instead("For the measure of layers, call traveltime.layers_to_measure.")
@convenient
def waveguides(
    depth: "ArrayLike | SpeedModel", velocity: ArrayLike | None = None, *, radius: float | None = None
) -> list[Waveguide]:
    """The waveguides (low-velocity zones) of a model from under which rays return.

    In a waveguide the flattened speed lies below its maximum further up.

    Args:
        depth, velocity, radius: One model, as for `rays`: its nodes, or a `SpeedModel` alone.

    Returns:
        The waveguides from the top down, each with its measure and its majorant.
    """
    model = unpack("read_speed_model", depth=depth, velocity=velocity, radius=radius)
    envelope = _waveguides.envelope_of_model(*single_profile(*model))
    if not (guides := envelope.guides):
        return []
    problem = _waveguides.problem(envelope, None)[0]
    x, weight = (np.swapaxes(v, 1, 2).reshape(len(guides), -1) for v in (problem.x, problem.weight))
    loads = np.array([w * guide.g(at) for guide, at, w in zip(guides, x, weight)])
    spare = np.maximum(problem.bound.T.ravel() - loads.sum(0), 0)
    return [
        Waveguide(1 / g.slowness, g.top, g.bottom, g.length, g.a, g.s, at[w > 0], bound[w > 0] / w[w > 0])
        for g, at, w, bound in zip(guides, x, weight, loads + spare)
    ]


def _default_levels(envelope: Envelope) -> np.ndarray:
    """A few speeds above the first waveguide, and many below each, closest just under it."""
    tops, slowest, fastest = envelope.u0, envelope.speeds[0], envelope.speeds.max()
    if not tops.size:
        return np.unique(np.linspace(slowest, min(fastest, 10 * slowest), 64))
    end, count = min(fastest, 3 * tops[-1]), max(240 // tops.size, 8)
    spans = np.diff(tops, append=end)
    below = [top + np.geomspace(min(1e-3 * top, span / 10), span, count) for top, span in zip(tops, spans)]
    return np.unique(np.minimum(np.concatenate([np.linspace(slowest, tops[0], 16), *below]), end))


def solve_band(envelope: Envelope, levels: Any, floor: Any, profiles: int, unit: str, **facts: Any) -> Band:
    """The band of an envelope. `facts` about its source go to the summary."""
    speeds = all_positive(finite(_default_levels(envelope) if levels is None else levels, "levels"), "levels")
    profiles = int(positive(profiles, "profiles", zero=True))
    p = 1 / speeds.ravel()
    reached = p >= envelope.slowness[-1] * (1 - 1e-12)
    if not reached.all():
        count, fastest = (~reached).sum(), 1 / envelope.slowness[-1]
        warn(f"{count} level(s) exceed {fastest:.6g}, the greatest speed that rays reach, and get NaN.")
    p = np.maximum(p, envelope.slowness[-1])
    guides = envelope.guides
    for guide in guides:  # a level that is u0 but for rounding lies on top of the waveguide
        p = np.where(np.abs(p / guide.slowness - 1) < 1e-14, guide.slowness, p)
    t = np.array([np.where(reached, guide.t(p), 0) for guide in guides]).reshape(len(guides), p.size).T
    below = (t > 0).any(1)
    most = _greatest_s(envelope, floor)
    deepening = sum(guide.deepening(p) for guide in guides)
    phi = flatten(envelope.reached(p), envelope.radius) - deepening  # the Herglotz-Wiechert depth
    bound = np.zeros(p.size, np.int32)
    bound[below] = atom_bound(t[below, 0]) if len(guides) == 1 and most is None else -1

    if guides:
        problem, slowness = _waveguides.problem(envelope, most)
        load = (problem.weight / (problem.most[:, None, None] + problem.x)).sum(0)  # all mass on the floor
        if most is not None and (load > problem.bound * (1 + 1e-9)).any():
            raise InputError(f"No profile with these travel times stays above {floor}. Lower the floor.")
        found = _solve(problem, t, np.where(bound > 0, bound, 2**30).astype(np.int32))
        spots = 1 / _waveguides.on_cells(slowness, found.position)
    else:
        found = _empty(p.size, 0, 0)
        spots = found.position
    u0, length = envelope.u0, np.array([guide.length for guide in guides])

    # g and h both fall as s rises, so the shallow edge has all the mass on the floor.
    least = 0 if most is None else sum(guide.as_one_layer(s).deepening(p) for guide, s in zip(guides, most))
    gap = np.where(below, np.maximum(1 - found.lower / np.where(below, found.upper, 1), 0), 0)
    open_ = ~(gap <= GAP)
    if open_.any():
        warn(
            f"The gap exceeds {GAP:g} at {open_.sum()} level(s), by up to {gap.max():.1e}. The deep edge "
            "there lies between `deepest` and the certificate's depth."
        )
    used, active = found.a > 0, found.b > 0
    status = np.select([~reached, open_], [Status.NO_ROOT, Status.NOT_CONVERGED], Status.OK)

    def true_depth(extra: Any) -> np.ndarray:
        depth = np.where(below, unflatten(phi + extra, envelope.radius), envelope.reached(p))
        return np.where(reached, depth, np.nan)

    def trim(values: np.ndarray, mask: np.ndarray, fill: float) -> np.ndarray:
        return np.where(mask, values, fill)[:, : mask.sum(1).max(initial=0)]

    masses = trim(found.b, active, 0), trim(spots, active, np.nan)
    result = Band(
        levels=speeds.ravel(),
        shallowest=true_depth(least),
        deepest=true_depth(np.maximum(found.lower, least)),
        gap=np.where(reached, gap, np.nan),
        depth=true_depth(deepening),
        atoms=(used & (np.take_along_axis(t, found.guide, 1) > 0)).sum(1),
        atom_bound=bound,
        layer_thickness=trim(length[found.guide] * found.a / np.sqrt(found.s), used, 0),
        layer_speed=trim(u0[found.guide] / np.sqrt(1 + found.s), used, np.nan),
        layer_waveguide=trim(found.guide, used, -1),
        singular_speeds=_singular(spots, found.b, u0),
        certificate=Certificate(true_depth(found.upper), found.b0, *masses),
        status=status.astype(np.int32),
        note=_note(envelope),
        _envelope=envelope,
        floor=None if floor is None else tuple(finite(floor, "floor").ravel().tolist()),
        radius=envelope.radius,
        unit=unit,
        _facts=tuple(facts.items()),
        _profile_count=profiles,
    )
    return reshaped(result, speeds.shape)


def _note(envelope: Envelope) -> str:
    if not envelope.guides:
        return "There is no waveguide: the travel times determine the speed, and the band has zero width."
    speeds = ", ".join(f"{u:.6g}" for u in envelope.u0)
    flattened = "" if envelope.radius is None else "flattened "
    return (
        f"{len(envelope.guides)} waveguide(s), under the {flattened}speed(s) {speeds}. "
        "Above the first, the band has zero width."
    )


def check_floor(speeds: np.ndarray, u0: np.ndarray) -> None:
    if speeds.ndim > 1 or not speeds.size or speeds.size not in (1, u0.size) or (speeds < 0).any():
        raise InputError(f"floor must be one speed of 0 or more, or one for each of {u0.size} waveguide(s).")
    if (speeds >= u0).any():
        listed = ", ".join(f"{u:.6g}" for u in u0)
        raise InputError(f"The floor must be slower than the speed above each waveguide: {listed}.")


def _greatest_s(envelope: Envelope, floor: Any) -> np.ndarray | None:
    """The s of the floor in each waveguide; None without a floor."""
    if floor is None or not envelope.guides:
        return None
    speeds, u0 = finite(floor, "floor"), envelope.u0
    check_floor(speeds, u0)
    return (u0 / np.maximum(speeds, u0 / np.sqrt(1 + SLOWEST))) ** 2 - 1 if speeds.any() else None


def _empty(count: int, guides: int, width: int) -> Any:
    zeros = np.zeros((count, width))
    parts = np.zeros(count), np.zeros(count), zeros, zeros + 1, zeros.astype(int), np.zeros((count, guides))
    return exchange.Solution._make([*parts, zeros.copy(), zeros.copy()])


def _solve(problem: exchange.Problem, t: np.ndarray, limit: np.ndarray) -> Any:
    """Solve all levels in one batch. Retry those with an open gap at tighter tolerances, then on more points."""
    guides = t.shape[1]
    first = 16 * (2 + guides // 2)
    best = _empty(len(t), guides, 3 * first // 2 + guides)
    pending = np.flatnonzero((t > 0).any(1))
    pending = pending[np.argsort(-t[pending, 0])]  # each search starts from the one before
    best.upper[pending] = np.inf
    for target, size in (GAP / 5, first), (GAP / 1e3, first), (GAP / 1e4, first), (GAP / 1e3, 3 * first):
        if not pending.size:
            break
        batch = pad((t[pending], limit[pending]), bucket(pending.size, steps=1, least=256), fill=0)
        solved = exchange.solve(problem, *batch, target, GAP / 3, size)
        found: Any = exchange.Solution._make(np.asarray(x)[: pending.size] for x in solved)
        better = found.lower / found.upper >= best.lower[pending] / best.upper[pending]
        for old, new in zip(best, found):
            widened = new if new.ndim == 1 else pad(new, old.shape[1], fill=float(old is best.s), axis=1)
            old[pending[better]] = widened[better]
        pending = pending[~(best.lower[pending] >= (1 - GAP) * best.upper[pending])]
    return best


def _singular(speeds: np.ndarray, b: np.ndarray, u0: np.ndarray) -> np.ndarray:
    """The speeds at which g touches M, which carry the dual's masses `b`.

    The solver may split one such point into a close pair, so neighbours are joined at their centre of mass.
    """
    speeds = np.where(b > 0, speeds, np.nan)
    order = np.argsort(speeds)
    speeds, b = np.take_along_axis(speeds, order, 1), np.take_along_axis(b, order, 1)
    rise = speeds - u0[np.maximum(np.searchsorted(u0, speeds) - 1, 0)]
    group = np.cumsum(np.diff(speeds, prepend=-np.inf) > 0.05 * np.abs(rise), axis=1)
    mass = b[:, None] * (group[:, None] == np.arange(1, group.max(initial=0) + 1)[:, None])
    total = mass.sum(-1)
    return (mass * np.nan_to_num(speeds)[:, None]).sum(-1) / np.where(total > 0, total, np.nan)

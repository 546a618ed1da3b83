"""The band that all profiles with the same travel times sweep out."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.traveltime import _waveguides
from jaxinv.traveltime._measures import atom_bound
from jaxinv.traveltime._profile import check_profile, check_radius, unflatten
from jaxinv.traveltime._waveguides import SLOWEST, Outline
from jaxinv_kernels import exchange
from jaxinv_kernels.arrays import bucket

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


@pytree
class Band:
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
    _outline: Outline = static(repr=False)
    _most: tuple[float, ...] = static(repr=False)

    @property
    def width(self) -> np.ndarray:
        return self.deepest - self.shallowest

    def profile(
        self, level: int, *, edge: Literal["deepest", "shallowest"] = "deepest"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nodes of true depth and speed of a profile that has the same τ(p) and touches an edge of the band
        at the level of this index. Without a floor the shallow edge is a limit, which a thin layer of speed
        1e-4 u0 comes close to."""
        if edge not in ("deepest", "shallowest"):
            raise InputError(f'edge must be "deepest" or "shallowest", not {edge!r}.')
        thickness, speed, owner = (
            x.reshape(self.levels.size, -1)[level]
            for x in (self.layer_thickness, self.layer_speed, self.layer_waveguide)
        )
        guides = []
        for j, (guide, most) in enumerate(zip(self._outline.guides, self._most)):
            own = (owner == j) & (thickness > 0)
            if edge == "deepest" and own.any():
                s, h = (guide.slowness * speed[own]) ** -2 - 1, thickness[own]
            elif edge == "deepest" and guide.s.size and guide.s.max() <= most:
                s, h = guide.s, guide.thickness  # a level above every waveguide: the model itself will do
            else:
                s, h = np.array([most]), np.array([guide.length / np.sqrt(most)])
            guides.append(dataclasses.replace(guide, s=s, thickness=h))
        if all(new.s is old.s for new, old in zip(guides, self._outline.guides)):
            return self._outline.model
        return _waveguides.rebuild(self._outline, guides)


def _model(depth: Any, velocity: Any, radius: Any) -> Outline:
    radius = check_radius(radius)
    depth, velocity = check_profile(
        finite(depth, "depth", ndim=1), finite(velocity, "velocity", ndim=1), radius
    )
    return _waveguides.outline(depth, velocity, radius)


@convenient
def waveguides(depth: ArrayLike, velocity: ArrayLike, *, radius: float | None = None) -> list[Waveguide]:
    """The zones, from the top down, in which the flattened speed falls below its earlier maximum and from
    under which rays return. The model is that of `rays`."""
    shape = _model(depth, velocity, radius)
    if not shape.guides:
        return []
    problem = _waveguides.problem(shape, None)[0]
    x, weight = (np.swapaxes(v, 1, 2).reshape(len(shape.guides), -1) for v in (problem.x, problem.weight))
    own = np.array([w * guide.g(at) for guide, at, w in zip(shape.guides, x, weight)])
    spare = np.maximum(problem.bound.T.ravel() - own.sum(0), 0)
    found = []
    for guide, at, w, g in zip(shape.guides, x, weight, own):
        bound = (g + spare)[w > 0] / w[w > 0]
        found.append(
            Waveguide(
                1 / guide.slowness, guide.top, guide.bottom, guide.length, guide.a, guide.s, at[w > 0], bound
            )
        )
    return found


@convenient
def band(
    depth: ArrayLike,
    velocity: ArrayLike,
    levels: ArrayLike,
    *,
    radius: float | None = None,
    floor: ArrayLike | None = None,
) -> Band:
    """The least and greatest depth at which any profile with this model's travel times reaches each speed.

    Args:
        depth, velocity: Nodes of the model, as for `rays`. Sources and receivers are at the surface.
        levels: Speeds. With `radius` they are flattened ones, v R / r; the depths returned are true ones.
            A speed that no returning ray reaches gets NaN and the status NO_ROOT.
        radius: The radius of the sphere. Without it the model is flat.
        floor: The least speed allowed in the waveguides, flattened like `levels`: one number, or one each.
    """
    return solve_band(_model(depth, velocity, radius), levels, floor)


def solve_band(shape: Outline, levels: Any, floor: Any) -> Band:
    speeds = finite(levels, "levels")
    if (speeds <= 0).any():
        raise InputError(f"levels are speeds and must be positive, but one is {speeds.min():g}.")
    p = 1 / speeds.ravel()
    reached = p >= shape.slowness[-1] * (1 - 1e-12)
    if not reached.all():
        warn(
            f"{(~reached).sum()} level(s) exceed {1 / shape.slowness[-1]:.6g}, the greatest speed that "
            "rays reach; their depths are NaN."
        )
    p = np.maximum(p, shape.slowness[-1])
    guides = shape.guides
    for guide in guides:  # a level that is u0 but for rounding lies on top of the waveguide
        p = np.where(np.abs(p / guide.slowness - 1) < 1e-14, guide.slowness, p)
    t = np.array([np.where(reached, guide.t(p), 0) for guide in guides]).reshape(len(guides), p.size).T
    below = (t > 0).any(1)
    most = _ceiling(shape, floor)
    top = np.full(len(guides), SLOWEST) if most is None else most
    phi = shape.herglotz(p)
    bound = np.zeros(p.size, np.int32)
    bound[below] = atom_bound(t[below, 0]) if len(guides) == 1 and most is None else -1

    if guides:
        problem, slowness = _waveguides.problem(shape, most)
        _check_floor(problem, floor)
        found = _solve(problem, t, np.where(bound > 0, bound, 2**30).astype(np.int32))
        spots = 1 / _waveguides.on_cells(slowness, found.position)
        u0, length = np.array([(1 / guide.slowness, guide.length) for guide in guides]).T
    else:
        found = _empty(p.size, 0, 0)
        spots, u0, length = found.position, np.empty(0), np.empty(0)

    # g and h both fall as s rises, so the shallow edge has all the mass on the floor.
    rest = (
        0
        if most is None
        else sum(
            dataclasses.replace(g, s=np.array([s]), thickness=np.array([g.length / np.sqrt(s)])).deepening(p)
            for g, s in zip(guides, top)
        )
    )
    gap = np.where(below, np.maximum(1 - found.lower / np.where(below, found.upper, 1), 0), 0)
    open_ = ~(gap <= GAP)
    if open_.any():
        warn(
            f"The gap exceeds {GAP:g} at {open_.sum()} level(s), by up to {gap.max():.1e}. The deep edge "
            "there lies between `deepest` and the certificate's depth."
        )
    used = found.a > 0

    def true_depth(extra: Any) -> np.ndarray:
        return np.where(
            reached, np.where(below, unflatten(phi + extra, shape.radius), shape.reached(p)), np.nan
        )

    def trim(values: np.ndarray, mask: np.ndarray, fill: float) -> np.ndarray:
        return np.where(mask, values, fill)[:, : mask.sum(1).max(initial=0)]

    result = Band(
        levels=speeds.ravel(),
        shallowest=true_depth(rest),
        deepest=true_depth(np.maximum(found.lower, rest)),
        gap=np.where(reached, gap, np.nan),
        depth=true_depth(sum(guide.deepening(p) for guide in guides)),
        atoms=(used & (np.take_along_axis(t, found.guide, 1) > 0)).sum(1),
        atom_bound=bound,
        layer_thickness=trim(length[found.guide] * found.a / np.sqrt(found.s), used, 0),
        layer_speed=trim(u0[found.guide] / np.sqrt(1 + found.s), used, np.nan),
        layer_waveguide=trim(found.guide, used, -1),
        singular_speeds=_singular(spots, found.b, u0),
        certificate=Certificate(
            true_depth(found.upper), found.b0, trim(found.b, found.b > 0, 0), trim(spots, found.b > 0, np.nan)
        ),
        status=np.select([~reached, open_], [Status.NO_ROOT, Status.NOT_CONVERGED], Status.OK).astype(
            np.int32
        ),
        note=_note(shape),
        _outline=shape,
        _most=tuple(top),
    )
    return jax.tree.map(lambda x: x.reshape((*speeds.shape, *x.shape[1:])), result)


def _note(shape: Outline) -> str:
    if not shape.guides:
        return "There is no waveguide: the travel times determine the speed, and the band has zero width."
    speeds = ", ".join(f"{1 / guide.slowness:.6g}" for guide in shape.guides)
    flattened = "" if shape.radius is None else "flattened "
    return (
        f"{len(shape.guides)} waveguide(s), under the {flattened}speed(s) {speeds}. "
        "Above the first, the band has zero width."
    )


def _ceiling(shape: Outline, floor: Any) -> np.ndarray | None:
    """The greatest s of each waveguide."""
    if floor is None or not shape.guides:
        return None
    speeds = finite(floor, "floor")
    u0 = np.array([1 / guide.slowness for guide in shape.guides])
    if speeds.ndim > 1 or speeds.size not in (1, u0.size) or (speeds < 0).any():
        raise InputError(
            f"floor must be one speed, or one for each of the {u0.size} waveguide(s), and not negative."
        )
    if (speeds >= u0).any():
        raise InputError(
            "The floor must be slower than the speed above each waveguide: "
            f"{', '.join(f'{u:.6g}' for u in u0)}."
        )
    return (u0 / np.maximum(speeds, u0 / np.sqrt(1 + SLOWEST))) ** 2 - 1 if speeds.any() else None


def _check_floor(problem: exchange.Problem, floor: Any) -> None:
    least = (problem.weight / (problem.most[:, None, None] + problem.x)).sum(0)
    if not problem.unbounded and (least > problem.bound * (1 + 1e-9)).any():
        raise InputError(
            f"No profile with these travel times stays above the floor {floor} in its waveguides. Lower "
            "the floor."
        )


def _empty(count: int, guides: int, width: int) -> Any:
    zeros = np.zeros((count, width))
    parts = np.zeros(count), np.zeros(count), zeros, zeros + 1, zeros.astype(int), np.zeros((count, guides))
    return exchange.Solution._make([*parts, zeros.copy(), zeros.copy()])


def _solve(problem: exchange.Problem, t: np.ndarray, limit: np.ndarray) -> Any:
    """Solve all levels in one batch, then again, harder, any whose gap is still open."""
    guides = t.shape[1]
    first = 16 * (2 + guides // 2)
    best = _empty(len(t), guides, 3 * first // 2 + guides)
    pending = np.flatnonzero((t > 0).any(1))
    pending = pending[np.argsort(-t[pending, 0])]  # each search starts from the one before
    best.upper[pending] = np.inf
    for target, size in (GAP / 5, first), (GAP / 1e3, first), (GAP / 1e4, first), (GAP / 1e3, 3 * first):
        if not pending.size:
            break
        padding = bucket(pending.size, steps=1, least=256) - pending.size
        batch = np.pad(t[pending], ((0, padding), (0, 0))), np.pad(limit[pending], (0, padding))
        found = jax.tree.map(
            lambda x, n=pending.size: np.asarray(x)[:n],
            exchange.solve(problem, *batch, target, GAP / 3, size),
        )
        better = found.lower / found.upper >= best.lower[pending] / best.upper[pending]
        for old, new in zip(best, found):
            old[pending[better]] = (
                new[better]
                if new.ndim == 1
                else np.pad(
                    new[better],
                    ((0, 0), (0, old.shape[1] - new.shape[1])),
                    constant_values=float(old is best.s),
                )
            )
        pending = pending[~(best.lower[pending] >= (1 - GAP) * best.upper[pending])]
    return best


def _singular(speeds: np.ndarray, b: np.ndarray, u0: np.ndarray) -> np.ndarray:
    """The dual's points, with the close pair that stands for one tangency joined at its mean."""
    speeds = np.where(b > 0, speeds, np.nan)
    order = np.argsort(speeds)
    speeds, b = np.take_along_axis(speeds, order, 1), np.take_along_axis(b, order, 1)
    rise = speeds - u0[np.maximum(np.searchsorted(u0, speeds) - 1, 0)]
    group = np.cumsum(np.diff(speeds, prepend=-np.inf) > 0.05 * np.abs(rise), axis=1)
    mass = b[:, None] * (group[:, None] == np.arange(1, group.max(initial=0) + 1)[:, None])
    total = mass.sum(-1)
    return (mass * np.nan_to_num(speeds)[:, None]).sum(-1) / np.where(total > 0, total, np.nan)

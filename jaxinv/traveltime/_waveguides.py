"""What travel times fix about a profile with waveguides: its monotone envelope, their sizes, and M.

The notation (u0, L, a, s, t, g, h, and the majorant M) is that of `_measures`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxinv.core.memory import check_memory
from jaxinv.traveltime._profile import flatten, flattened_speed, per_unit, relative_radius, unflatten
from jaxinv_kernels.arrays import bucket, pad
from jaxinv_kernels.exchange import NODES, Problem

_CLOSE = 1e-12  # relative differences of speed that are rounding
_SAMPLING = 1e-7  # how far, relative to its depth, a rebuilt profile may stray between its nodes
SLOWEST = 1e8  # the greatest s of a waveguide with no floor: a speed of 1e-4 of that above it


@dataclasses.dataclass(frozen=True, eq=False)
class Guide:
    """A waveguide, with the measure of one profile that fits. Speeds and thicknesses are flattened."""

    slowness: float  # 1 / u0
    length: float  # L
    top: float
    bottom: float
    s: np.ndarray
    thickness: np.ndarray
    nodes: tuple[np.ndarray, np.ndarray] | None = None  # the model's own true depths and speeds within it

    @property
    def a(self) -> np.ndarray:
        return self.thickness * np.sqrt(self.s) / self.length

    def g(self, x: np.ndarray) -> np.ndarray:
        return _summed(lambda x: (1 / (self.s + x[:, None])) @ self.a, x, self.s.size)

    def t(self, p: np.ndarray) -> np.ndarray:
        return (self.slowness - p) * (self.slowness + p) / self.slowness**2

    def deepening(self, p: np.ndarray) -> np.ndarray:
        """L h: how far below the Herglotz-Wiechert depth this waveguide puts the slowness p."""
        t, root = self.t(p), np.sqrt(self.s)
        angles = _summed(lambda q: np.arctan2(root, q[:, None]) @ self.thickness, np.sqrt(abs(t)), root.size)
        return np.where(t > 0, (2 / np.pi) * angles, 0.0)

    def as_one_layer(self, s: float) -> "Guide":
        """The waveguide with the same L and all its mass at `s`."""
        return dataclasses.replace(self, s=np.array([s]), thickness=np.array([self.length / np.sqrt(s)]))


def _summed(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, atoms: int) -> np.ndarray:
    """Evaluate a sum over atoms in pieces, so that a finely sampled model needs little memory."""
    pieces = np.array_split(at.ravel(), 1 + at.size * atoms // 2**18)
    return np.concatenate([function(piece) for piece in pieces]).reshape(at.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Envelope:
    """The monotone envelope of a profile: its nodes outside the waveguides, along which slowness never rises.

    A waveguide lies between two nodes of its own slowness. Slowness is per unit of length, on a sphere too.
    """

    depth: np.ndarray
    velocity: np.ndarray
    slowness: np.ndarray
    radius: float | None
    guides: tuple[Guide, ...]
    gaps: tuple[int, ...]  # the segment that stands for each waveguide
    source: dict[str, np.ndarray]  # the arguments that built it, which are all that a stored result keeps

    @property
    def from_rays(self) -> bool:
        return "slowness" in self.source

    @property
    def model(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of the whole profile."""
        return self.source["depth"], self.source["velocity"]

    @property
    def speeds(self) -> np.ndarray:
        """The flattened speeds of the whole profile, down to any fluid."""
        return flattened_speed(*self.model, self.radius)[np.cumsum(self.model[1] == 0) == 0]

    @property
    def u0(self) -> np.ndarray:
        return np.array([1 / guide.slowness for guide in self.guides])

    def describe_guides(self) -> list[dict[str, float]]:
        """For a summary. Rays alone do not tell where a waveguide ends."""
        return [
            {"speed": 1 / guide.slowness, "top": guide.top, "delay": 2 * guide.length * guide.slowness}
            | ({} if self.from_rays else {"bottom": guide.bottom})
            for guide in self.guides
        ]

    def variables(self) -> dict[str, tuple[str, Any]]:
        """`source`, for a Dataset."""
        return {f"model_{k}": ("knot" if "curve" in k else "node", v) for k, v in self.source.items()}

    def rate(self, p: np.ndarray, k: np.ndarray) -> np.ndarray:
        """dY/d(-p²) within the segments k of a model, in closed form."""
        dz, dv = np.diff(self.depth)[k], np.diff(self.velocity)[k]
        return dz / (2 * p * p * (p * dv + dz / (self.radius or np.inf)))

    def reached(self, p: np.ndarray) -> np.ndarray:
        """The depth at which the slowness first falls to p."""
        k = np.clip(np.searchsorted(-self.slowness, -p) - 1, 0, self.slowness.size - 2)
        z, v = self.depth, self.velocity
        share = _crossing(z[k], v[k], z[k + 1], v[k + 1], p, self.radius)
        return np.where(p >= self.slowness[0], z[0], z[k] + share * np.diff(z)[k])


def _crossing(
    z1: np.ndarray, v1: np.ndarray, z2: np.ndarray, v2: np.ndarray, p: np.ndarray, radius: float | None
) -> np.ndarray:
    """The fraction of the way from node (z1, v1) to node (z2, v2) at which the slowness is p."""
    above, below = relative_radius(z1, radius) - p * v1, relative_radius(z2, radius) - p * v2
    return np.clip(above / np.where(above == below, 1, above - below), 0, 1)


def envelope_of_rays(radius: float | None, **source: np.ndarray) -> Envelope:
    """The envelope of a Herglotz-Wiechert profile, whose waveguides are known only by their jumps in τ.

    `source` holds each ray's depth, velocity, slowness and delay (the sum of the jumps above it), and the
    fitted polyline X(p) as curve_slowness and curve_distance.
    """
    z, p, jump = source["depth"], source["slowness"] / per_unit(radius), np.diff(source["delay"])
    gaps, none = tuple(np.flatnonzero(jump).tolist()), np.empty(0)
    guides = tuple(Guide(p[k], jump[k] / (2 * p[k]), z[k], z[k], none, none) for k in gaps)
    return Envelope(z, source["velocity"], p, radius, guides, gaps, source)


def envelope_of_model(depth: np.ndarray, velocity: np.ndarray, radius: float | None) -> Envelope:
    """Split a profile into its waveguides and the rest. What no ray returns from is left out."""
    source = {"depth": depth, "velocity": velocity}
    if (velocity == 0).any():
        depth, velocity = (x[: np.argmax(velocity == 0)] for x in (depth, velocity))
    slowness = relative_radius(depth, radius) / velocity
    nodes = [(depth[0], velocity[0], slowness[0])]
    guides, gaps = [], []
    inside: list[tuple[float, float]] = []
    for k in range(1, depth.size):
        z, v, p = nodes[-1]
        if slowness[k] > p * (1 + _CLOSE) or (inside and slowness[k] >= p * (1 - _CLOSE)):
            inside.append((depth[k], velocity[k]))
            continue
        if inside:
            share = _crossing(depth[k - 1], velocity[k - 1], depth[k], velocity[k], p, radius)
            end = tuple(x[k - 1] + share * (x[k] - x[k - 1]) for x in (depth, velocity))
            zone = np.array([(z, v), *inside, end])
            guide = _guide(zone[:, 0], zone[:, 1], p, radius)
            if guide.length > 0:
                guides.append(guide)
                gaps.append(len(nodes) - 1)
            nodes.append((*end, p))
            inside = []
        nodes.append((depth[k], velocity[k], slowness[k] if slowness[k] < p * (1 - _CLOSE) else p))
    z, v, p = np.array(nodes if len(nodes) > 1 else nodes * 2).T
    return Envelope(z, v, p, radius, tuple(guides), tuple(gaps), source)


def _guide(depth: np.ndarray, velocity: np.ndarray, p: float, radius: float | None) -> Guide:
    """Gauss quadrature of a waveguide, on panels that shrink towards s = 0 where the kernels are singular."""
    points, weights = np.polynomial.legendre.leggauss(8)
    excess = np.maximum(relative_radius(depth, radius) / (p * velocity) - 1, 0)
    excess[excess < _CLOSE] = 0
    s, thickness = [np.empty(0)], [np.empty(0)]
    for k in np.flatnonzero((np.diff(depth) > 0) & (excess[1:] + excess[:-1] > 0)):
        near, far = (k, k + 1) if excess[k] < excess[k + 1] else (k + 1, k)
        # excess * velocity is linear in depth; its square root w is the variable of integration.
        low, high = np.sqrt(excess[[near, far]] * velocity[[near, far]])
        halvings = np.log2(high / max(low, 1e-6 * high))
        extent = np.ptp(flatten(depth[k : k + 2], radius)) / (radius or np.inf)
        contrast = abs(np.log2(velocity[far] / velocity[near])) + extent
        edges = np.linspace(0, 1, 2 + int(min(4 * 2**contrast - 4, 200)))
        edges = np.union1d(edges, 0.5 ** np.arange(1, int(halvings) + 1))
        f = (edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2).ravel()
        df = (np.diff(edges)[:, None] * weights / 2).ravel()
        w = low + f * (high - low)
        share = f * (w + low) / (high + low)
        z, v = (x[near] + share * (x[far] - x[near]) for x in (depth, velocity))
        s.append(w * w / v * (2 + w * w / v))
        thickness.append((depth[k + 1] - depth[k]) * 2 * w * df / (high + low) / relative_radius(z, radius))
    all_s, all_thickness = np.concatenate(s), np.concatenate(thickness)
    length = float((all_thickness * np.sqrt(all_s)).sum())
    inside = depth[1:-1], velocity[1:-1]
    return Guide(float(p), length, float(depth[0]), float(depth[-1]), all_s, all_thickness, inside)


def majorant(envelope: Envelope, j: int, q: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, ...]:
    """x, weight and M of the joint condition at sqrt(t) = q under waveguide j, within segments k."""
    own = envelope.guides[j]
    p = own.slowness * np.sqrt((1 - q) * (1 + q))
    x, weight = np.ones((2, len(envelope.guides), *q.shape))
    weight[j + 1 :] = 0
    bound = np.pi * q * own.slowness**2 / own.length * envelope.rate(p, k)
    for i, guide in enumerate(envelope.guides[: j + 1]):
        ratio = (own.slowness / guide.slowness) ** 2
        x[i] = guide.t(np.asarray(own.slowness)) + ratio * q * q
        if i < j:
            weight[i] = guide.length / own.length * ratio * q / np.sqrt(x[i])
        bound += weight[i] * guide.g(x[i])
    return x, weight, bound


def problem(envelope: Envelope, most: np.ndarray | None) -> tuple[Problem, np.ndarray]:
    """The linear programme, and the slowness at the nodes of its cells. `most` is the greatest s."""
    guides = envelope.guides
    cells = envelope.slowness.size + 60 * len(guides)
    needed = 8.0 * NODES.size * cells * 8 * len(guides)
    check_memory(needed, f"A band with {len(guides)} waveguides", "Smooth the model.")
    typical = np.array([(g.length / g.thickness.sum()) ** 2 if g.s.size else 1.0 for g in guides])
    least = np.minimum(1e-9, 1e-5 * typical)
    parts = []
    for j, guide in enumerate(guides):
        stop = envelope.gaps[j + 1] if j + 1 < len(guides) else envelope.slowness.size - 1
        knots = np.sqrt(guide.t(envelope.slowness[envelope.gaps[j] + 1 : stop + 1]))
        end = min(knots[-1], 1 - 1e-6)
        start = 0.3 * np.sqrt(least[j])
        rising = start * 1.35 ** np.arange(np.log(0.6 / start) / np.log(1.35))
        ladder = np.r_[rising, 1 - 0.4 / 1.5 ** np.arange(32)]  # cells shrink geometrically towards 0 and 1
        edges = np.unique(np.minimum(np.r_[knots, ladder], end))
        edges = edges[np.r_[True, np.diff(edges) > 1e-13]]
        q = edges[:-1] + np.diff(edges) * NODES[:, None]
        k = envelope.gaps[j] + np.searchsorted(knots, q[3])
        x, weight, bound = majorant(envelope, j, q, k)
        parts.append((x, weight, bound, guide.slowness * np.sqrt((1 - q) * (1 + q))))
    columns = [np.concatenate(part, axis=-1) for part in zip(*parts)]
    cells = columns[0].shape[-1]
    x, weight, bound, slowness = pad(columns, bucket(cells, steps=2, least=128 * len(guides)), axis=-1)
    for column in (x, weight, bound, slowness):
        column[..., cells:] = column[..., -1:, cells:]  # padding repeats the last point
    length = np.array([guide.length for guide in guides])
    top = np.full(len(guides), SLOWEST) if most is None else most
    terms = x, weight, bound, length, np.minimum(least, top / 2), top, np.bool_(most is None)
    return Problem._make(terms), slowness


def on_cells(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Evaluate the polynomials that `values` (nodes, cells) define at positions along the cells."""
    cell = np.minimum(position.astype(int), values.shape[1] - 1)
    coefficients = np.linalg.solve(np.vander(2 * NODES - 1, increasing=True), values - values[0])
    z = 2 * (position - cell) - 1
    return values[0, cell] + np.polynomial.polynomial.polyval(z, coefficients[:, cell], False)


def moved(
    depth: np.ndarray, velocity: np.ndarray, shift: np.ndarray | float, radius: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that lie deeper by `shift` in flattened depth, and keep their flattened speeds."""
    if radius is None:
        return depth + shift, velocity
    return depth - (radius - depth) * np.expm1(-shift / radius), velocity * np.exp(-shift / radius)


def rebuild(envelope: Envelope, guides: list[Guide]) -> tuple[np.ndarray, np.ndarray]:
    """The profile with other layers in its waveguides and the same τ(p), as nodes of depth and speed."""
    radius, count = envelope.radius, envelope.depth.size

    def locate(at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The new depth and speed, and the slowness, at fractional indices of the envelope's nodes."""
        z, v = (np.interp(at, np.arange(count), x) for x in (envelope.depth, envelope.velocity))
        p = relative_radius(z, radius) / v
        whole = at == np.round(at)
        p[whole] = envelope.slowness[at[whole].astype(int)]
        shift = np.zeros_like(z)
        for old, new, gap in zip(envelope.guides, guides, envelope.gaps):
            under = np.minimum(p, old.slowness * (1 - 2e-16))
            change = new.deepening(under) - old.deepening(under)
            thickening = new.thickness.sum() - old.thickness.sum()
            shift += np.where(at > gap, np.where(p < old.slowness * (1 - 1e-15), change, thickening), 0)
        return *moved(z, v, shift, radius), p

    at = np.arange(count, dtype=float)
    # Under the first waveguide, halve each segment until it is straight within _SAMPLING.
    pending = np.setdiff1d(np.flatnonzero(np.diff(envelope.slowness) < 0), envelope.gaps)
    pending = pending[pending > min(envelope.gaps, default=count)].astype(float)
    for halving in range(1, 36):
        middle = pending + 0.5**halving
        (z1, v1, _), (z, _, p), (z2, v2, _) = map(locate, (pending, middle, middle + 0.5**halving))
        error = np.abs(z1 + _crossing(z1, v1, z2, v2, p, radius) * (z2 - z1) - z)
        split = (error > _SAMPLING * (z - envelope.depth[0])) | (halving < 3)
        at = np.r_[at, middle[split]]
        pending = np.r_[pending[split], middle[split]]
        if not pending.size:
            break
    at.sort()
    depth, velocity, _ = locate(at)
    for old, guide, gap in reversed(list(zip(envelope.guides, guides, envelope.gaps))):
        k = int(np.searchsorted(at, gap))
        top = flatten(depth[k], radius)
        if guide is old and old.nodes is not None:
            z, v = moved(*old.nodes, top - flatten(envelope.depth[gap], radius), radius)
        else:
            edges = unflatten(top + np.r_[0, np.cumsum(guide.thickness)], radius)
            z = np.r_[np.repeat(edges, 2)[1:-1], edges[-1]]
            u = np.r_[np.repeat(1 / np.sqrt(1 + guide.s), 2), 1] / guide.slowness
            v = u * relative_radius(z, radius)
        depth, velocity = np.insert(depth, k + 1, z), np.insert(velocity, k + 1, v)
    return np.maximum.accumulate(depth), velocity

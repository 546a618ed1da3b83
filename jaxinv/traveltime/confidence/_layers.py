"""The layers of the programmes' solutions, as the arrays of a `ConfidenceBand`."""

from typing import Any

import numpy as np

from jaxinv.traveltime.confidence._corridor import Corridor
from jaxinv.traveltime.confidence._programme import ORDINARY, Layers
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks._sources import true_depth
from jaxinv.traveltime.picks._stacks import layer_tau


def packed(mask: np.ndarray, *arrays: tuple[np.ndarray, float]) -> list[np.ndarray]:
    """Of each array, the entries in `mask`, moved to the start of the last axis and padded with a value."""
    order = np.argsort(~mask, axis=-1, kind="stable")[..., : mask.sum(-1).max(initial=0)]
    return [np.take_along_axis(np.where(mask, values, fill), order, -1) for values, fill in arrays]


def slow_layers(layers: Layers, thickness: np.ndarray, corridor: Corridor, scale: float) -> dict[str, Any]:
    """The layers in the waveguides of the deepest profiles. Undetected waveguides come last, as one."""
    numbers = np.where(corridor.detected, np.cumsum(corridor.detected) - 1, corridor.detected.sum())
    number = np.r_[numbers, corridor.detected.sum(), -1][layers.waveguide]
    slow = (thickness > 0) & (layers.waveguide != ORDINARY)
    arrays = packed(slow, (scale * thickness, 0), (scale / layers.slowness, np.nan), (number, -1))
    return dict(zip(("layer_thickness", "layer_speed", "layer_waveguide"), arrays), atoms=slow.sum(1))


def edge_layers(
    layers: Layers, thickness: np.ndarray, reached: np.ndarray, last: float, source: float, scale: float
) -> dict[str, Any]:
    """The stacks of both edges from the top down, with a lid on each waveguide and a floor of the last speed."""
    order = np.lexsort((layers.slowness, -layers.lid))
    order = order[layers.lid[order] > last]
    lid, slowness, thickness = layers.lid[order], layers.slowness[order], thickness[..., order]
    flat = true_depth(np.cumsum(thickness, -1), source)
    both = np.stack([0 * flat, np.diff(flat, prepend=0)], -1).reshape(*flat.shape[:2], -1)
    used = np.stack([(thickness > 0) & (slowness > lid), thickness > 0], -1).reshape(both.shape)
    end = np.broadcast_to(reached[:, None, None], (*flat.shape[:2], 1))
    # A layer of a level's own speed lies above the level at the deep edge, and below it at the shallow one.
    speed = scale / np.r_[np.c_[lid, slowness].ravel(), last] * np.array([[1 - 1e-9], [1 + 1e-9]])
    both = np.concatenate([both, 0.05 * flat[..., -1:] + 1e-9], -1)
    arrays = packed(np.concatenate([used, end], -1), (scale * both, 0), (speed, 0))
    return dict(zip(("edge_thickness", "edge_speed"), arrays))


def hidden_sizes(corridor: Corridor, p: np.ndarray, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """The greatest delay and thickness of an undetected waveguide under each of the slownesses p."""
    nodes = corridor.slowness
    node = np.clip(np.searchsorted(-nodes, -p, "right") - 1, 0, nodes.size - 1)
    delay = corridor.hidden_thickness * layer_tau(terms.hidden_slowness(nodes), nodes)
    thickness = np.where(delay > 0, corridor.hidden_thickness, 0)
    for least, most in corridor.lids[~corridor.detected]:
        inside = (nodes >= least) & (nodes <= most) & (nodes < terms.slowest)
        delay = np.where(inside, np.maximum(delay, corridor.upper - corridor.lower), delay)
        if terms.contrast:
            equal = delay / np.maximum(layer_tau(terms.hidden_slowness(nodes), nodes), 1e-300)
            thickness = np.where(inside, equal, thickness)
    return delay[node], thickness[node]

"""Trials of the confidence band: how often it holds the true profile, and how wide it is."""

import warnings

import numpy as np

from bench._harness import data_folder, figure
from jaxinv import io, traveltime
from jaxinv.minimize.homotopy import extremes
from jaxinv.traveltime.confidence._corridor import Corridor
from jaxinv.traveltime.confidence._curves import Curves, objectives
from jaxinv.traveltime.confidence._programme import programme
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks._record import observe
from jaxinv.traveltime.picks._sorting import sort_picks
from jaxinv.traveltime.picks._stacks import SLOWEST, stacks_of
from tests.traveltime.references import NOTCH, fan
from tests.traveltime.trials import GROUPS, excess, layered_trial, trial

TRIALS = 40  # of each kind of model and of noise
CHECKED = 8  # of those, for which `needed_width` is found


def needed_width(x: np.ndarray, time: np.ndarray, sigma: float, levels: np.ndarray) -> np.ndarray:
    """The spread of the exact bands of the extreme curves, each taken alone.

    Each such band is swept by profiles that have that curve's first arrivals, and so fit the picks at 95 %.
    No band that holds all the profiles that fit can be narrower.
    """
    branch = sort_picks(observe(x, time, sigma, *[None] * 7)).first
    fit, terms = branch.polygon(), Terms.checked(None, None, None, True, None, 1)
    aims, replaced, allowed = objectives(fit, branch.errors, terms.confidence)
    weights = extremes(*fit.system, allowed, aims)
    part, slack = np.cumsum(fit.stepped), 0.01 * sigma
    shallow, deep = np.full(levels.size, np.inf), np.zeros(levels.size)
    for own, side in zip(weights[:, None], replaced[:, None]):
        stack = stacks_of(fit, own, side, SLOWEST * fit.slopes(own).max())
        p = np.union1d(stack.below[0], 1 / levels)[::-1]
        p = p[p >= stack.below.min()]
        lids = np.c_[stack.below[0], stack.lid[0]][stack.slowness[0] > stack.lid[0]]
        if len(lids) < part[-1] or p[-1] <= 0:
            continue
        tangents = (fit.design @ own[0])[:, None] - p * fit.knots[:, None]
        tangents *= p <= np.r_[np.inf, lids[:, 0]][part, None]
        upper = stack.tau(p)[0]
        shadowed = [
            tangents[part <= k].max(0) * (p >= least) * (p <= most) * branch.hole[k] - slack
            for k, (least, most) in enumerate(lids)
        ]
        room = Curves(fit, fit.slopes(own), stack, 0).room(p, terms.hidden_slowness(p))
        limits = np.clip(tangents.max(0), 0, upper) - slack, upper + slack
        corridor = Corridor(p, *limits, *room, p[0], lids, branch.detected, 0, np.array(shadowed))
        whole = programme(corridor, p[:1], terms, None)
        if (found := whole.solve(whole.objectives(1 / levels))) is not None:
            reached = 1 / levels > p[-1]
            deep = np.where(reached, np.maximum(deep, found.value[: levels.size]), deep)
            shallow = np.where(reached, np.minimum(shallow, -found.value[levels.size :][::-1]), shallow)
    return np.maximum(deep - shallow, 0)


def run(group: str, correlated: bool, seed: int) -> list[float]:
    depth, velocity, x, time, sigma = trial(group, correlated, seed)
    found = traveltime.invert(x, time, sigma=sigma)
    band = found.band()
    bounds = np.interp(band.levels, found.velocity, np.minimum(found.deepest, 1e9) - found.shallowest)
    needed = needed_width(x, time, sigma, band.levels) if seed < CHECKED else np.nan * bounds
    widths = band.width, found.band(band.levels, contrast=0).width, needed
    ratios = [
        np.median((width / bounds)[bounds < 1e6]) if (bounds < 1e6).any() else np.nan for width in widths
    ]
    return [
        excess(band, depth, velocity) <= 0,
        found.waveguide_speed.size > 0,
        np.median(band.width),
        *ratios,
    ]


def width_figure(name: str, results: np.ndarray) -> None:
    width, ratio, bare, needed = np.nanmedian(results[:, 2:], 0)
    slack = np.nanmedian(results[:, 3] / results[:, 5])
    note = f"{width:.0f} km; {bare:.2f} with contrast=0; "
    note += f"profiles that fit span {needed:.2f}, and the band {slack:.2f} times that"
    figure(f"{name}: median width over that of the bounds", ratio, at_most=0.7, note=note)


def trials() -> None:
    everything = []
    for group in GROUPS:
        for correlated in False, True:
            name = f"{group} waveguide(s), {'correlated' if correlated else 'white'} noise"
            everything.append(np.array([run(group, correlated, seed) for seed in range(TRIALS)]))
            held, announced = everything[-1][:, :2].mean(0)
            figure(f"{name}: share held", held, at_least=0.95)
            figure(
                f"{name}: share with a waveguide announced",
                announced,
                at_most=0.05 if group == "no" else None,
            )
            width_figure(name, everything[-1])
    width_figure("all", np.vstack(everything))


def hardest() -> None:
    """Uniform layers lie on the edge of their own band, so they show whether the confidence is the stated one."""
    for hidden in False, True:
        held = []
        for seed in range(200):
            depth, velocity, x, time, sigma = layered_trial(hidden, seed % 2, seed)
            levels = np.r_[
                np.outer(velocity[::2], [1 - 1e-4, 1 + 1e-4]).ravel(), np.linspace(*velocity[[0, -1]], 30)
            ]
            held.append(excess(traveltime.invert(x, time, sigma=sigma).band(levels), depth, velocity) <= 0)
        figure(f"uniform layers{', one 10 % slower than its lid' * hidden}: share held", np.mean(held))


def convergence() -> None:
    """Rays on all branches, with their slownesses."""
    levels = np.array([6.05, 6.5, 10])
    exact = traveltime.band(*NOTCH, levels)
    p = 1 / np.r_[np.linspace(5.001, 6 - 1e-9, 300), 6 + 10 * np.linspace(2e-3, 1, 1500) ** 3]
    x, time, _ = fan(*NOTCH, p)
    for sigma in 0.1, 1e-2, 1e-3, 1e-4, 1e-5:
        noisy = time + np.random.default_rng(0).normal(0, sigma, x.size)
        band = traveltime.invert(x, noisy, slowness=p, sigma=sigma).band(levels)
        beyond = np.r_[exact.shallowest - band.shallowest, band.deepest - exact.deepest]
        figure(f"noise {sigma:g} s: km beyond the exact band", beyond.max(), note=f"least {beyond.min():.3f}")


def earthquake() -> None:
    model = io.read_speed_model(data_folder() / "earth-models/ak135.tvel")
    picks = io.read_picks(data_folder() / "seismic/isc_1967_P.csv", source_depth="11km", origin_sigma=0.2)
    band = traveltime.band(picks)
    flattened = model.velocity / np.maximum(1 - model.depth / model.radius, 1e-9)
    note = f"median width {np.median(band.width):.0f} km"
    figure(
        "ISC 1967: km by which ak135 leaves the band",
        excess(band, model.depth, flattened),
        at_most=0,
        note=note,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in earthquake, convergence, hardest, trials:
        part()

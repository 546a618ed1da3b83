"""3-D inversions beside SimPEG, in one process and as whole processes; and a million cells."""

import pickle
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bench._harness import data_folder, figure, fresh, speedup, timed
from bench._process import ROOT, Jaxinv, in_turn, process, scratch
from jaxinv import bodies, io, volume
from jaxinv.io.meshes import ubc
from tests.volume import models


class Case(NamedTuple):
    name: str
    target: float
    ours: Any  # the call, which returns a list of fits
    command: tuple
    peer: str  # the function of `_simpeg`
    data: Any
    settings: dict  # SimPEG's weights and limits, found beforehand: the quickest that reach χ²/N = 1
    errors: Any = None  # of our fits and of its model, as a sentence


def field_survey(name: str, observations: str, cells: str, ground: str | None, **settings: Any) -> Case:
    folder = data_folder()
    survey, mesh = io.read_survey(folder / observations), volume.Mesh(*io.read_ubc_mesh(folder / cells))
    inducing = survey.field and (survey.field.intensity, survey.field.inclination, survey.field.declination)
    topography = ground and io.read_points(folder / ground, target=None).coordinates
    data = {
        "coordinates": survey.coordinates,
        "values": survey.values,
        "sigma": survey.sigma,
        "inducing": inducing,
    }
    command = (
        "volume",
        folder / observations,
        "--mesh",
        folder / cells,
        *(("--topo", folder / ground) if ground else ()),
    )
    return Case(
        name,
        10,
        lambda: [volume.invert(**data, mesh=mesh, topography=topography)],
        command,
        "smooth",
        data,
        settings,
    )


def synthetic() -> Iterator[Case]:
    """Blocks under 1,000 scattered stations, on 40 × 40 × 14 cells."""
    random, edges = np.random.default_rng(0), np.linspace(-1200, 1200, 41)
    mesh = volume.Mesh(edges, edges, np.linspace(-840, 0, 15))
    ground, flown = (
        np.array([*random.uniform(-1000, 1000, (2, 1000)), np.full(1000, up)]) for up in (1.0, 40.0)
    )
    blocks = np.array([[-650, -250, -300, 200, -470, -130], [200, 650, 0, 400, -560, -220]])
    properties, direction = ([300, 400], [0.03, 0.05]), models.unit(-40, 120)
    remanent = models.remanent(flown, blocks[0], direction, models.INDUCING, 0.02, random)
    sets = models.both(blocks, *properties, ground, flown, random)
    ubc.write_mesh(scratch() / "mesh.msh", mesh.edges)
    for name, unit, data in zip(("remanent", "gravity", "magnetic"), ("nT", "mGal", "nT"), (remanent, *sets)):
        table = dict(zip(("easting", "northing", "height"), data["coordinates"]))
        table |= {f"anomaly_{unit}": data["values"], f"sigma_{unit}": data["sigma"]}
        pd.DataFrame(table).to_csv(scratch() / f"{name}.csv", index=False)
    place = "--mesh", "mesh.msh", "--topo", 0, "--inducing", *models.INDUCING

    def directions(fits: list, model: np.ndarray) -> str:
        net = model.reshape(3, -1).sum(axis=1)
        theirs = np.degrees(np.arccos(net @ direction / np.linalg.norm(net)))
        return f"direction off by {models.angle(fits[0].direction, direction):.1f}°, its net moment by {theirs:.1f}°"

    def errors(fits: list, model: np.ndarray) -> str:
        truths = [models.on_cells(mesh, blocks, values).ravel() for values in properties]
        both = [fit.model.ravel() for fit in fits], model.reshape(2, -1) * [[1000], [1]]
        ours, theirs = (
            np.mean([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(one, truths)]) for one in both
        )
        return f"error of the models {ours:.2f}, of its {theirs:.2f}"

    yield Case(
        "vector",
        5,
        lambda: [volume.invert(**remanent, mesh=mesh, topography=0, vector=True)],
        ("volume", "remanent.csv", "--vector", *place),
        "vector",
        remanent,
        {"beta": 2.4e4, "cg_steps": 20, "steps": 4},
        directions,
    )
    yield Case(
        "joint",
        5,
        lambda: volume.joint(sets, mesh=mesh, topography=0).fits,
        ("joint", "gravity.csv", "magnetic.csv", *place),
        "joint",
        sets,
        {"betas": (80, 2e4), "coupling": 1e10, "cg_steps": 20, "steps": 3},
        errors,
    )


def cases() -> Iterator[Case]:
    laguna = "gravity/LdM_grav_obs.grv", "gravity/LdM_mesh.mesh", "gravity/LdM_topo.topo.xz"
    yield field_survey("Laguna del Maule", *laguna, beta=20, cg_steps=32)
    yield field_survey(
        "Raglan", "magnetic/raglan_obs.mag", "magnetic/raglan_mesh.msh", None, beta=6, cg_steps=320
    )
    yield from synthetic()


def compare(case: Case) -> None:
    from bench import _simpeg

    ours = timed(case.ours, 3)
    arguments = ours.result[0].mesh.edges, ours.result[0].active.ravel(), case.data
    peer = timed(lambda: getattr(_simpeg, case.peer)(*arguments, **case.settings), 1)
    speedup(f"volume: {case.name}, times faster than SimPEG", ours, peer, at_least=case.target)
    note = f"SimPEG reached {', '.join(f'{misfit:.3g}' for misfit in peer.result[1])}"
    note += f"; {case.errors(ours.result, peer.result[0])}" if case.errors else ""
    figure(
        f"volume: {case.name}, χ²/N",
        max(fit.misfit for fit in ours.result),
        at_least=0.95,
        at_most=1.05,
        note=note,
    )

    # SimPEG's script gets the data and the active cells ready made, and writes only its model.
    (scratch() / "call").write_bytes(pickle.dumps((case.peer, arguments, case.settings)))
    program, bare = Jaxinv(), (*case.command, "-o", "out", "--no-errors", "--no-report")
    first = program(*bare)
    cached, theirs = in_turn(
        1, lambda: program(*bare), lambda: process(sys.executable, ROOT / "bench/_simpeg.py", "call")
    )
    full = [program(*bare[:-2]) for _ in range(2)][1]
    note = f"{cached.seconds:.3g} s, {first.seconds:.3g} s at first, {full.seconds:.3g} s with all outputs; "
    note += f"SimPEG {theirs.seconds:.3g} s"
    figure(
        f"volume: {case.name}, the same as whole processes",
        theirs.seconds / cached.seconds,
        at_least=2,
        note=note,
    )


def million() -> tuple[float, float]:
    edges = 50.0 * np.arange(129)
    mesh = volume.Mesh(edges, edges, np.linspace(-3200, 0, 65))
    points = np.array(np.broadcast_arrays(*mesh.centres[:2], 30.0)).reshape(3, -1)
    values = bodies.prism_gravity(points, [2600, 3400, 2900, 3900, -1100, -400], 400)
    values += np.random.default_rng(0).normal(0, 0.03, values.size)
    start = time.perf_counter()
    result = volume.invert(points, values, sigma=0.03, mesh=mesh)
    return time.perf_counter() - start, result.misfit


def main() -> None:
    warnings.simplefilter("ignore")
    for case in cases():
        compare(case)
    seconds, misfit, peak = fresh("bench.volume", "million")
    note = f"{seconds:.3g} s with compilation, to χ²/N = {misfit:.3g}"
    figure("volume: 1,048,576 cells under a 128×128 grid, peak memory in GB", peak, at_most=4, note=note)


if __name__ == "__main__":
    main()

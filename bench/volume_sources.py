"""What 3-D inversions recover: directions of magnetization, joint models, and error bars that hold."""

import warnings

import numpy as np
import pandas as pd

from bench._harness import data_folder, figure, timed
from jaxinv import volume
from tests.volume import models


def random_blocks(random: np.random.Generator, count: int) -> np.ndarray:
    """Prisms of 250 to 600 m, with tops 100 to 300 m deep. Two lie side by side."""
    centres = random.uniform(-200, 200, (count, 2)) + np.outer([0] if count == 1 else [-500, 500], [1, 0])
    sides, tops = random.uniform(250, 600, (count, 3)), random.uniform(100, 300, count)
    ends = [centres[:, axis] + sign * sides[:, axis] / 2 for axis in (0, 1) for sign in (-1, 1)]
    return np.column_stack([*ends, -tops - sides[:, 2], -tops])


def directions() -> None:
    random, points = np.random.default_rng(0), models.grid(21, 40)
    for inducing in models.INDUCING, (25_000, -15, -20):
        angles, offsets = [], []
        for vector in random.normal(size=(20, 3)):
            vector /= np.linalg.norm(vector)
            (block,) = random_blocks(random, 1)
            result = volume.invert(
                **models.remanent(points, block, vector, inducing, 0.02, random), topography=0, vector=True
            )
            angles.append(models.angle(result.direction, vector))
            offsets.append(np.hypot(*(models.centre(result) - block.reshape(3, 2).mean(axis=1))[:2]) / 100)
        name = f"vector: 20 remanent blocks at inclination {inducing[1]}°"
        note = f"median {np.median(angles):.1f}°, worst {max(angles):.1f}°"
        figure(f"{name}, within 10°", sum(np.less(angles, 10)), at_least=18, note=note)
        figure(f"{name}, worst offset of the centre in cells", max(offsets), at_most=1)
    table = pd.read_csv(data_folder() / "magnetic/montes-claros.csv")
    points = table.y.values, table.x.values, -table.z.values
    result = volume.invert(
        points,
        table.tfa_40.values,
        inducing=(23_500, -19.5, -18.5),
        vector=True,
        topography=(*points[:2], points[2] - 100),
    )
    off, note = (
        models.angle(result.direction, models.unit(-45.5, 38.4)),
        "I {:.1f}°, D {:.1f}°".format(*result.direction),
    )
    figure("vector: Montes Claros, degrees from the published direction", off, at_most=15, note=note)


def joint_models() -> None:
    random, lines = np.random.default_rng(0), models.grid(21, 40)
    for name, ground in {"225": models.grid(15, 0), "36": models.grid(6, 0)}.items():
        errors = []
        for count in (1, 2) * 4:
            blocks = random_blocks(random, count)
            properties = random.uniform(200, 500, count), random.uniform(0.02, 0.06, count)
            sets = models.both(blocks, *properties, ground, lines, random)
            together = volume.joint(sets, topography=0)
            smooth = [volume.invert(**one, mesh=together.mesh) for one in sets]
            compact = [volume.invert(**one, mesh=together.mesh, compact=15) for one in sets]
            truths = [models.on_cells(together.mesh, blocks, values) for values in properties]
            errors.append(
                [list(map(models.error, fits, truths)) for fits in (together.fits, smooth, compact)]
            )
        together, *apart = np.transpose(errors, (1, 0, 2))
        for label, separate in zip(("defaults", "the same compact norm"), apart):
            gain = 100 * (1 - together / separate)
            note = "density {:.0f} %, susceptibility {:.0f} %; least {:.0f} %".format(
                *gain.mean(axis=0), gain.mean(axis=1).min()
            )
            figure(
                f"joint: {name} gravity stations, % less error than apart with {label}",
                gain.mean(),
                at_least=15,
                note=note,
            )
    false = []
    for absent in (0, 1) * 3:
        blocks, properties = random_blocks(random, 2), np.array([[300, 300], [0.04, 0.04]])
        properties[absent, 1] = 0
        fit = volume.joint(
            models.both(blocks, *properties, models.grid(15, 0), lines, random), topography=0
        ).fits[absent]
        real, other = (np.abs(fit.model * models.on_cells(fit.mesh, [block], [1])).max() for block in blocks)
        false.append(other / real)
    figure(
        "joint: a body's largest value in a property that it lacks, over that of its neighbour",
        max(false),
        at_most=0.1,
    )


def error_bars() -> None:
    edges, random = np.linspace(-1000, 1000, 21), np.random.default_rng(0)
    mesh = volume.Mesh(edges, edges, np.linspace(-700, 0, 11))
    nodes = models.grid(16, 30, 750)
    scattered = np.array([*random.uniform(-750, 750, (2, 300)), np.full(300, 30.0)])
    cases = {
        "gravity, scattered": (scattered, {}),
        "gravity with a level, 5 times the noise": (scattered, {"level": 500, "ratio": 5}),
        "magnetic, 100 times the noise": (scattered, {"inducing": models.INDUCING, "ratio": 100}),
        "gravity, FFT": (nodes, {"method": "fft"}),
        "magnetic, FFT": (nodes, {"method": "fft", "inducing": models.INDUCING}),
    }
    for name, (points, options) in cases.items():
        cells, totals = models.coverage(mesh, points, 40, random, **options)
        note = f"single models {100 * cells.min():.0f} to {100 * cells.max():.0f}; totals {totals:.0%}"
        figure(
            f"error bars: {name}, % of cells within two",
            100 * cells.mean(),
            at_least=90,
            at_most=98,
            note=note,
        )


def cost_of_error_bars() -> None:
    random = np.random.default_rng(0)
    layouts = {
        count: np.array([*random.uniform(-1000, 1000, (2, count)), np.full(count, 30.0)])
        for count in (300, 3000, 6000)
    }
    for name, points in (layouts | {"128 × 128": models.grid(128, 30)}).items():
        data = models.both(random_blocks(random, 2), [300, 400], [0, 0.01], points, points, random)[0]
        data |= {"topography": 0, "cell": None if isinstance(name, str) else 50}
        bare, full = (
            timed(lambda data=data, errors=errors: volume.invert(**data, errors=errors), 1)
            for errors in (False, True)
        )
        note = f"{bare.result.method}; one inversion {bare.seconds:.2g} s"
        figure(
            f"error bars: {name} stations, cost in inversions",
            full.seconds / bare.seconds - 1,
            at_most=5,
            note=note,
        )


def main() -> None:
    warnings.simplefilter("ignore")
    directions()
    joint_models()
    error_bars()
    cost_of_error_bars()


if __name__ == "__main__":
    main()

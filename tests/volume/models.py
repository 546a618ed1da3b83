"""Known models and their data, for the tests and benchmarks of vectors, joint inversion and error bars."""

import numpy as np

from jaxinv import bodies, volume

INDUCING = (50_000, 60, 10)


def grid(count, height, half=1000.0):
    axis = np.linspace(-half, half, count)
    return np.array([*np.meshgrid(axis, axis), np.full((count, count), float(height))]).reshape(3, -1)


def unit(inclination, declination):
    dip, azimuth = np.radians([inclination, declination])
    return np.array([np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), -np.sin(dip)])


def angle(direction, vector):
    """Degrees between an (inclination, declination) and a unit vector."""
    return np.degrees(np.arccos(np.clip(unit(*direction) @ vector, -1, 1)))


def noisy(points, values, share, random, **more):
    """A data set whose noise is a share of its peak."""
    sigma = share * np.abs(values).max()
    return {
        "coordinates": points,
        "values": values + random.normal(0, sigma, values.shape),
        "sigma": sigma,
    } | more


def remanent(points, block, vector, inducing, share, random):
    values = bodies.prism_magnetic(points, block, 3 * vector, field="total", direction=inducing[1:])
    return noisy(points, values, share, random, inducing=inducing)


def both(blocks, density, susceptibility, gravity_points, magnetic_points, random, share=0.02):
    """Gravity and magnetic data of prisms, which the cells need not match."""
    gravity = bodies.prism_gravity(gravity_points, blocks, density)
    induced = bodies.magnetize(np.array(susceptibility), inducing=INDUCING)
    total = bodies.prism_magnetic(magnetic_points, blocks, induced, field="total", direction=INDUCING[1:])
    return noisy(gravity_points, gravity, share, random), noisy(
        magnetic_points, total, share, random, inducing=INDUCING
    )


def on_cells(mesh, blocks, properties):
    """The mean of the prisms' properties over each cell."""
    model = np.zeros(mesh.shape)
    for block, value in zip(blocks, properties):
        east, north, up = (
            np.diff(np.clip(edges, *limits)) / np.diff(edges)
            for edges, limits in zip(mesh.edges, np.reshape(block, (3, 2)))
        )
        model += value * east * north[:, None] * up[:, None, None]
    return model


def error(result, truth):
    """The L2 norm of a model's error over that of the truth."""
    volumes = result.mesh.volumes
    return np.sqrt(((result.model - truth) ** 2 * volumes).sum() / (truth**2 * volumes).sum())


def centre(result):
    strong = np.where(result.model > result.model.max() / 3, result.model * result.mesh.volumes, 0)
    return np.array([(strong * at).sum() for at in result.mesh.centres]) / strong.sum()


def penalty_matrix(mesh, height, decay):
    """That of ∫ u² + (4 cells)² |∇u|² dV for the model, by finite volumes, under stations at this height."""
    width, volumes = np.diff(mesh.easting).min(), mesh.volumes
    weights = np.broadcast_to((height + width / 2 - mesh.centres[2]) ** (-decay / 2), mesh.shape)
    cells = np.eye(mesh.size).reshape(*mesh.shape, -1) * (weights / weights.max())[..., None]
    rows = [(np.sqrt(volumes)[..., None] * cells).reshape(mesh.size, -1)]
    for axis, edges in enumerate(mesh.edges[::-1]):
        widths, along = np.diff(edges), np.moveaxis(cells, axis, 0)
        areas = np.moveaxis(volumes, axis, 0)[0] / widths[0]
        gaps = np.diff([edges[0], *(edges[:-1] + widths / 2), edges[-1]])
        steps = np.diff(along, axis=0, prepend=0, append=0) * np.sqrt(areas / gaps[:, None, None])[..., None]
        rows.append(4 * width * steps[: -1 if axis == 0 else None].reshape(-1, mesh.size))  # the top is free
    rows = np.vstack(rows)
    return rows.T @ rows / volumes.min()


def coverage(mesh, points, count, random, *, ratio=30, level=0.0, inducing=None, **options):
    """For models drawn from the prior, the shares of cells and of totals that lie within two standard errors.

    The anomaly's RMS is `ratio` times the noise.
    """
    field = {"field": "total", "inducing": inducing} if inducing else {}
    matrix = volume.operator(mesh, points, method="stored", **field).matrix
    precision = penalty_matrix(mesh, points[2, 0], 3 if inducing else 2)
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    root *= (0.01 if inducing else 100) / np.sqrt((root**2).sum(axis=1).max())
    sigma, cells, totals = np.sqrt(np.mean(np.sum((matrix @ root) ** 2, axis=1))) / ratio, [], []
    for _ in range(count):
        truth = root @ random.normal(size=mesh.size)
        values = matrix @ truth + sigma * (level + random.normal(size=len(matrix)))
        result = volume.invert(points, values, sigma=sigma, mesh=mesh, errors=True, **field, **options)
        cells.append(np.mean(np.abs(result.model.ravel() - truth) < 2 * result.standard_error.ravel()))
        totals.append(abs(result.total - truth @ mesh.volumes.ravel()) < 2 * result.total_error)
    return np.array(cells), np.mean(totals)

"""`jaxinv.potential` at full size: accuracy, a Hotine step, speed beside a dense solve, and memory."""

import time

import boule
import numpy as np
from scipy.special import sph_legendre_p_all

from bench import _dense_potential
from bench._harness import data_folder, figure, fresh, speedup, timed
from bench._planets import buried, elongated, error, grid, hilly, scattered
from jaxinv.io import read_gfc
from jaxinv.io.tables.stations import cartesian
from jaxinv.potential import recover

MASSES = buried(0.4, (2, 1, 1), 0.1)
RTOL = 1e-4  # for both solvers: far below the error of the mesh


def smooth() -> None:
    masses, probes = buried(), hilly(scattered(200, 3))
    for name, up, bound in (("a grid of 7,938", grid(63), 1e-6), ("4,000 scattered", scattered(4000), 1e-3)):
        points, start = hilly(up), time.perf_counter()
        result = recover(points, masses.modulus(points), gm=1, omega=masses.omega)
        miss = error(result.disturbing_potential(probes), masses.disturbing(probes)[0])
        note = f"{time.perf_counter() - start:.3g} s with compilation"
        figure(f"potential: 5 % topography, {name} points, relative error", miss, at_most=bound, note=note)


def hotine(disturbance: np.ndarray, sines: np.ndarray, weights: np.ndarray, radius: float) -> np.ndarray:
    """Hotine's integral on a sphere, T = R Σ δg_n / (n + 1), for values on a Gauss grid."""
    count = len(sines)
    legendre = sph_legendre_p_all(count - 1, count - 1, np.arccos(sines))[0, :, :count]
    waves = np.fft.rfft(disturbance)[:, :count]
    parts = 2 * np.pi * np.einsum("nmj,j,jm->nm", legendre, weights, waves) / np.arange(1, count + 1)[:, None]
    return radius * np.fft.irfft(np.einsum("nmj,nm->jm", legendre, parts), 2 * count)


def earth() -> None:
    model, body = read_gfc(data_folder() / "gravity/EGM2008_90.gfc", degree=60), boule.WGS84
    (sines, weights), omega = np.polynomial.legendre.leggauss(72), body.angular_velocity
    longitude, latitude = np.meshgrid(np.arange(144) * 2.5, np.degrees(np.arcsin(sines)))
    points = cartesian(longitude, latitude, 0, (body.semimajor_axis, body.flattening))
    gravity = np.linalg.norm(model.gravity(points, omega=omega), axis=-1)
    normal = body.normal_gravity((None, latitude, 0), si_units=True)
    spin = omega**2 * (points[..., :2] ** 2).sum(-1) / 2
    own = (model.potential(points) + spin - body.reference_normal_gravity_potential) / normal
    result = recover(points, gravity, gm=body.geocentric_grav_const, omega=omega, ellipsoid=body)
    for name, heights, bound in (
        ("height anomalies", result.height_anomaly(points), 0.01),
        ("one Hotine step", hotine(gravity - normal, sines, weights, body.mean_radius) / normal, None),
    ):
        rms = np.sqrt(weights @ ((heights - own) ** 2).mean(axis=1) / 2)
        note = f"at worst {np.abs(heights - own).max():.2g} m"
        figure(f"potential: EGM2008 to degree 60, {name}, RMS error in m", rms, at_most=bound, note=note)


def large(count: int) -> tuple[float, float]:
    vertices, faces = elongated(count)
    start = time.perf_counter()
    result = recover(vertices, MASSES.modulus(vertices), gm=1, omega=MASSES.omega, faces=faces, rtol=RTOL)
    found = result.disturbing_potential(vertices)
    return time.perf_counter() - start, error(found, MASSES.disturbing(vertices)[0])


def speed() -> None:
    vertices, faces = elongated(10_000)
    gravity, true = MASSES.modulus(vertices), MASSES.disturbing(vertices)[0]

    def solve(rtol: float | None) -> np.ndarray:
        result = recover(vertices, gravity, gm=1, omega=MASSES.omega, faces=faces, rtol=rtol)
        return result.disturbing_potential(vertices)

    ours, tight = timed(lambda: solve(RTOL), 2), timed(lambda: solve(None), 0)
    peer = timed(lambda: _dense_potential.recover(vertices, faces, gravity, MASSES.normal, RTOL), 0)
    speedup("potential: 10,000 faces, times faster than dense NumPy and SciPy", ours, peer, at_least=5)
    speedup("potential: the same with jaxinv at its default rtol, 1e-6, and the peer at 1e-4", tight, peer)
    apart = error(ours.result, peer.result)
    note = f"the dense solve has {error(peer.result, true):.4g}; the two differ by {apart:.1g}"
    figure("potential: 10,000 faces, relative error", error(ours.result, true), at_most=0.01, note=note)
    order = np.log(large(2500)[1] / error(ours.result, true)) / np.log(2)
    figure("potential: 2,500 to 10,000 faces, order of convergence", order, at_least=1.8)


def main() -> None:
    smooth()
    earth()
    speed()
    seconds, miss, peak = fresh("bench.potential", "large", 50_000)
    note = f"{seconds:.3g} s with compilation; relative error {miss:.2g}"
    figure("potential: 50,000 faces, peak memory in GB", peak, at_most=4, note=note)


if __name__ == "__main__":
    main()

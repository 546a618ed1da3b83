"""`jaxinv.potential` on large meshes: speed beside a dense solve in NumPy and SciPy, and memory."""

import time

from bench import _dense_potential
from bench._harness import figure, fresh, speedup, timed
from bench._planets import buried, elongated, error
from jaxinv.potential import recover

MASSES = buried(0.4, (2, 1, 1), 0.1)


def large(count: int) -> tuple[float, float]:
    vertices, faces = elongated(count)
    start = time.perf_counter()
    result = recover(vertices, MASSES.modulus(vertices), gm=1, omega=MASSES.omega, faces=faces)
    found = result.disturbing_potential(vertices)
    return time.perf_counter() - start, error(found, MASSES.disturbing(vertices)[0])


def speed() -> None:
    vertices, faces = elongated(10_000)
    gravity, true = MASSES.modulus(vertices), MASSES.disturbing(vertices)[0]
    ours = timed(
        lambda: recover(vertices, gravity, gm=1, omega=MASSES.omega, faces=faces).disturbing_potential(
            vertices
        ),
        2,
    )
    peer = timed(lambda: _dense_potential.recover(vertices, faces, gravity, MASSES.normal, 1e-6), 0)
    speedup("potential: 10,000 faces, times faster than dense NumPy and SciPy", ours, peer, at_least=5)
    note = f"the dense solve has {error(peer.result, true):.4g}; the two differ by {error(ours.result, peer.result):.1g}"
    figure("potential: 10,000 faces, relative error", error(ours.result, true), at_most=0.01, note=note)


def main() -> None:
    speed()
    seconds, miss, peak = fresh("bench.potential", "large", 50_000)
    note = f"{seconds:.3g} s with compilation; relative error {miss:.2g}"
    figure("potential: 50,000 faces, peak memory in GB", peak, at_most=4, note=note)


if __name__ == "__main__":
    main()

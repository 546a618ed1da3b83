"""Dense survey fits beside Harmonica: Bushveld, the demo, fixed parameters, pairwise sums and memory."""

import itertools
import os
import warnings
from unittest import mock

import jax
import numpy as np

from bench._harness import Timing, figure, fresh, speedup, timed
from bench._surveys import bushveld, rms
from jaxinv import fields
from jaxinv_kernels.elementary import has_avx512, rsqrt
from jaxinv_kernels.pairwise import pairwise_sum

SETTINGS = list(itertools.product((2e3, 5e3, 10e3, 20e3, 40e3), (0.01, 0.1, 1, 10)))  # depth, damping
FIXED = fields.Parameters([2e3, 6e3, 20e3], [[1, 1], [3, 3], [5, 5]], fields.SyntheticSurvey.noise)


def real(name, coordinates, values, held):
    import harmonica

    known, wanted = (tuple(coordinates[:, ~held]), values[~held]), tuple(coordinates[:, held])

    def peer(**setting):
        return rms(harmonica.EquivalentSources(**setting).fit(*known).predict(wanted) - values[held])

    def ours():
        model = fields.fit(*known)
        return model, model.predict(wanted) - values[held]

    default = peer()
    search = timed(lambda: min(peer(depth=depth, damping=damping) for depth, damping in SETTINGS), repeats=0)
    fitted = timed(ours, repeats=2)
    model, misses = fitted.result
    note = f"{rms(misses):.2f} mGal; Harmonica {default:.2f} by default, {search.result:.2f} at best"
    figure(f"Bushveld {name}: error over Harmonica's default", rms(misses) / default, at_most=0.8, note=note)
    figure("  over the best of 20 settings", rms(misses) / search.result, at_most=1.02)
    inside = 100 * np.mean(np.abs(misses) < 2 * model.standard_error(wanted, noise=True))
    figure("  % of withheld stations within 2 standard errors", inside, at_least=90, at_most=98)
    speedup("  automatic fit, over trying those settings", fitted, search, at_least=3)
    changes = [
        np.abs(
            fields.fit(tuple(move(np.array(known[0]))), known[1]).predict(move(np.array(wanted)))
            - values[held]
            - misses
        ).max()
        for move in (lambda xyz: xyz + [[7e6], [7e6], [0]], lambda xyz: 1000 * xyz)
    ]
    figure("  largest change when shifted 7,000 km or scaled by 1,000, mGal", max(changes), at_most=1e-3)


def demo(survey):
    model = fields.fit(survey.coordinates, survey.values, misfit=(0.036, 0.041), control=True)
    misfit = rms(model.predict(survey.coordinates) - survey.values)
    figure("Demo: misfit when 0.036 to 0.041 mGal is asked for", misfit, at_least=0.036, at_most=0.041)
    for kind in ("I", "II"):
        note = f"misfit of the others {model.summary[f'control_{kind}_rms_fitted']:.4f}"
        figure(
            f"  error on type {kind} control points", model.summary[f"control_{kind}_rms_withheld"], note=note
        )


def fixed(survey):
    import harmonica

    peer = harmonica.EquivalentSources(depth=5e3, damping=1.0)
    speedup(
        "6,000 stations at fixed parameters, over EquivalentSources.fit",
        timed(lambda: fields.fit(survey.coordinates, survey.values, parameters=FIXED)),
        timed(lambda: peer.fit(survey.coordinates, survey.values) and None, repeats=1),
        at_least=3,
    )


def time_pairs():
    """Our seconds, our seconds of compiling, and Harmonica's seconds."""
    import harmonica

    rng = np.random.default_rng(0)
    points, sources, masses = (
        rng.uniform(0, 1e4, (3, 30_000)),
        -rng.uniform(1, 1e4, (3, 20_000)),
        rng.normal(size=20_000),
    )

    def g_z(point, source):
        east, north, up = (a - b for a, b in zip(point, source))
        return source[3] * up * rsqrt(east**2 + north**2 + up**2) ** 3

    call = jax.jit(lambda points, sources: 6.6743e-6 * pairwise_sum(g_z, points, sources))
    with jax.enable_x64(True):
        ours = timed(lambda: call(tuple(points), (*sources, masses)))
    peer = timed(lambda: harmonica.point_gravity(tuple(points), tuple(sources), masses, "g_z"))
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-6, atol=1e-20)
    return ours.seconds, ours.compile, peer.seconds


def pairs():
    """With AVX2 alone, and then with AVX-512 if there is any. Each cap must be set before a process starts."""
    runs = [("without AVX-512", {}, 2.5)]
    if has_avx512():
        caps = {
            "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa=AVX2".strip(),
            "NUMBA_CPU_NAME": "haswell",
            "NUMBA_CPU_FEATURES": "+avx2,+fma",
        }
        runs = [("both capped to AVX2", caps, 2.5), ("with AVX-512", {}, 3)]
    for name, variables, target in runs:
        with mock.patch.dict(os.environ, variables):
            seconds, compiling, peer, _ = fresh("bench.fields", "time_pairs")
        timings = Timing(seconds, compiling, None), Timing(peer, 0.0, None)
        speedup(f"Pairwise sums in float64, over point_gravity, {name}", *timings, at_least=target)


def dense(count):
    survey = fields.synthetic_survey(count, 0)
    model = fields.fit(survey.coordinates, survey.values, solver="dense")
    model.grid(), model.residuals()


def main():
    warnings.simplefilter("ignore")
    coordinates, anomalies, held = bushveld()
    for name, values in anomalies.items():
        real(name, coordinates, values, held)
    survey = fields.synthetic_survey(6000, 0)
    demo(survey)
    fixed(survey)
    pairs()
    peak = fresh("bench.fields", "dense", 8000)[0]
    figure("8,000 stations with grid and residuals: peak GB", peak, at_most=2.5 * 8 * 8000**2 / 1e9 + 1)


if __name__ == "__main__":
    main()

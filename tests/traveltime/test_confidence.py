"""The confidence band of picks, against the profiles that made them."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import InputError, JaxinvWarning, io, traveltime
from tests.traveltime.references import NOTCH, fan, first_arrivals
from tests.traveltime.trials import GROUPS, depth_of, excess, layered_trial, noise, trial

MOHO = [0, 35, 35, 200], [5.8, 6.8, 8, 9]
LEVELS = [6.1, 6.3, 7, 7.5]
X = np.arange(3.0, 400, 3)

pytestmark = pytest.mark.filterwarnings("ignore::jaxinv.JaxinvWarning")


def noisy(time, sigma=0.03, seed=0):
    return time + np.random.default_rng(seed).normal(0, sigma, np.shape(time))


def shadowed(model, sigma, x=X):
    time = noisy(first_arrivals(*model, x), sigma)
    return traveltime.invert(x[np.isfinite(time)], time[np.isfinite(time)], sigma=sigma)


@pytest.fixture(scope="module")
def moho():
    found = shadowed(MOHO, 0.03)
    return found, found.band(LEVELS)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("group", GROUPS)
def test_random_models_lie_in_their_band(group, correlated):
    for seed in 100, 101:
        depth, velocity, x, time, sigma = trial(group, correlated, seed)
        band = traveltime.invert(x, time, sigma=sigma if seed % 2 else None).band()
        assert excess(band, depth, velocity) <= 0 and band.gap.max() < 1e-6
        assert (np.diff(band.shallowest) > -1e-6).all() and (np.diff(band.deepest) > -1e-6).all()
        assert np.median(band.width) < (30 if group == "no" else 90)
        assert "There is no waveguide" not in band.note


def test_a_slow_layer_that_first_arrivals_hide_is_allowed_for():
    """Head waves of 5.5, 6.5 and 7.5 km/s, whose first layer is 10 % slower than its lid."""
    heads = [X / 5.5, X / 6.5 + 24 * np.sqrt(4.95**-2 - 6.5**-2)]
    heads.append(X / 7.5 + 24 * np.sqrt(4.95**-2 - 7.5**-2) + 30 * np.sqrt(6.5**-2 - 7.5**-2))
    found = traveltime.invert(X, noisy(np.min(heads, 0), 0.02), sigma=0.02)
    band = found.band([5.6, 6.45])
    assert "no waveguide was detected" in band.note and band.shallowest[1] < 12 < band.deepest[1]
    assert band.hidden_thickness[0] > 0.9 * 12 and band.hidden_delay[0] > 0.9 * 24 * np.sqrt(
        4.95**-2 - 5.6**-2
    )
    assert found.band([6.45], waveguides=False).shallowest[0] > 14


def test_uniform_layers_lie_near_the_edge():
    depth, velocity, x, time, sigma = layered_trial(False, False, 1)
    band = traveltime.invert(x, time, sigma=sigma).band([velocity[2] * 0.999], waveguides=False)
    assert 0.8 * depth[1] < band.shallowest[0] < depth[1]


def test_a_hole_may_be_a_shadow():
    model = [0, 10, 14, 22, 120], [5, 6, 5, 6, 9]
    found = shadowed(model, 0.3)
    band = found.band([5.5, 6.5])
    assert "no waveguide was detected" in band.note and "shadow" in band.note and band.holes == ((66, 147),)
    assert excess(band, *model) <= 0 and band.hidden_delay[1] > 0
    assert shadowed(model, 0.01).waveguide_speed.size == 1


def test_correlated_delays_are_no_waveguide():
    x = np.arange(1.0, 250)
    time = first_arrivals(*MOHO, x)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        delays = np.convolve(rng.normal(size=x.size + 5), np.ones(6) / np.sqrt(6), "valid")
        errors = 0.047 * delays + rng.normal(0, 0.017, x.size) if seed % 2 else noise(x, 0.05, True, rng)
        assert traveltime.invert(x, time + errors, sigma=0.05).waveguide_speed.size == 0


def test_what_is_known_narrows_the_band(moho):
    found, band = moho
    for options in {"floor": 5.8}, {"waveguides": False}, {"gradient": 0.5}, {"confidence": 0.6}:
        other = found.band(LEVELS, **options)
        assert (other.width < band.width + 1e-6).all() and other.width[-1] < band.width[-1] - 0.3
    assert (found.band(LEVELS, contrast=0.5).shallowest < band.shallowest).all()
    assert not found.band(LEVELS, waveguides=False).hidden_delay.any()


def test_a_gradient_limit_near_the_true_one_pins_the_profile():
    found = traveltime.invert(X, noisy(40 * np.arcsinh(X / 200)), sigma=0.03)
    free, limited = (found.band([6, 7, 8], gradient=limit, waveguides=False) for limit in (None, 0.055))
    assert excess(limited, [0, 200], [5, 15]) <= 0 and (limited.width < 0.7 * free.width).all()


def tau_of(depth, velocity, p):
    """τ of a stack of uniform layers."""
    enters = np.minimum.accumulate(1 / velocity[::2]) > p[:, None]
    return 2 * (np.sqrt(np.abs(velocity[::2] ** -2 - p[:, None] ** 2)) * enters) @ np.diff(depth)[::2]


def test_the_certificate_and_the_profiles_meet_at_the_edge():
    band = shadowed(NOTCH, 0.02).band([5.5, 6.5, 8], contrast=0)
    p, proof = band.slowness, band.certificate
    for k, level in enumerate(band.levels):
        for edge in "deepest", "shallowest":
            depth, velocity = band.profile(k, edge=edge)
            assert_allclose(depth_of(depth, velocity, [level]), getattr(band, edge)[k], atol=1e-4)
            tau = tau_of(depth, velocity, p * (1 + 2e-9))
            assert ((band.tau_lower - 1e-3 < tau) & (tau < band.tau_upper + 1e-3)).all()
        b, at = proof.b[k, proof.b[k] != 0], 1 / proof.speed[k, proof.b[k] != 0]
        limits = (np.interp(-at, -p, tau) for tau in (band.tau_upper, band.tau_lower))
        assert_allclose(proof.b0[k, 0] + b @ np.where(b > 0, *limits), band.deepest[k], rtol=1e-6)
    # At the first level, above the waveguide, any layer slower than it adds at least its thickness to the bound.
    b, at = proof.b[0, proof.b[0] != 0], 1 / proof.speed[0, proof.b[0] != 0]
    slower = np.r_[p[p >= 1 / 5.5], 0.25, 1][:, None]
    assert (2 * np.sqrt(np.maximum(slower**2 - at**2, 0)) @ b > 1 - 1e-4).all()


def test_with_all_branches_the_band_tends_to_the_exact_one():
    p = 1 / np.r_[np.linspace(5.001, 6 - 1e-9, 60), 6 + 10 * np.linspace(2e-3, 1, 300) ** 3]
    x, time, _ = fan(*NOTCH, p)
    beyond = []
    for sigma in 0.03, 1e-3, 1e-5:
        band = traveltime.invert(x, noisy(time, sigma), sigma=sigma, slowness=p).band([6.05, 6.5, 10])
        beyond.append(
            np.r_[[13.728, 26.003, 98.419] - band.shallowest, band.deepest - [24.730, 32.702, 102.172]]
        )
    assert (np.diff(beyond, axis=0) < 0).all() and np.min(beyond) > -0.05 and beyond[-1].max() < 0.5


def test_later_arrivals_and_reflections_narrow_the_band(moho):
    found, band = moho
    crust = 70 * np.arcsinh(X / 406)
    late = (X > 175) & (X < 245)
    phase = np.r_[np.where(first_arrivals(*MOHO, X) > crust - 1e-3, "Pg", "Pn"), ["Pg"] * late.sum()]
    both = np.r_[X, X[late]], np.r_[found.pick_time, noisy(crust[late])]
    later = traveltime.invert(*both, sigma=0.03, phase=phase)
    assert later.used.all() and later.noise < 0.04
    assert later.band(LEVELS).deepest[0] < band.deepest[0] - 3 and excess(later.band(), *MOHO) <= 0

    x, p = X[X < 220], np.linspace(0, 1 / 6.8, 2000)[:, None]
    tau = 0.1 * np.sqrt((5.8 + (np.arange(700) + 0.5) / 700) ** -2 - p**2).sum(1, keepdims=True)
    both = np.r_[X, x], np.r_[found.pick_time, noisy((tau + p * x).max(0))]
    reflected = traveltime.invert(*both, sigma=0.03, reflected=np.arange(both[0].size) >= X.size).band(LEVELS)
    assert excess(reflected, *MOHO) <= 0 and (reflected.width[2:] < 3).all() and (band.width[2:] > 12).all()


@pytest.mark.parametrize("every_branch", [False, True])
def test_noisy_slownesses_only_tell_which_picks_come_first(every_branch):
    p = (
        1
        / np.r_[
            np.linspace(5.801, 6.8, 150), np.linspace(6.81, 7.99, 40), 8 + np.linspace(0.02, 0.4, 120) ** 2
        ]
    )
    x, time, _ = fan(*MOHO, p)
    kept = (x < 400) & (every_branch | (time < first_arrivals(*MOHO, x) + 1e-3))
    with pytest.warns(JaxinvWarning, match="slownesses scatter"):
        found = traveltime.invert(x[kept], noisy(time[kept]), sigma=0.03, slowness=noisy(p[kept], 1e-3, 1))
    band = found.band()
    assert excess(band, *MOHO) <= 0 and np.median(band.width) < 25 and found.waveguide_speed.size == 0


def test_one_name_for_two_branches_or_two_reflectors(moho):
    """Past 200 km, Pg is picked on a slower branch, and past the last Pn."""
    first = X < 300
    crust = np.where(X < 200, 70 * np.arcsinh(X / 406), X / 5.9)
    late = X > 175
    phase = np.r_[np.where(first_arrivals(*MOHO, X) > crust - 1e-3, "Pg", "Pn")[first], ["Pg"] * late.sum()]
    both = np.r_[X[first], X[late]], np.r_[moho[0].pick_time[first], noisy(crust[late])]
    with pytest.warns(JaxinvWarning, match="not on one smooth curve"):
        found = traveltime.invert(*both, sigma=0.03, phase=phase)
    assert (
        found.waveguide_speed.size == 0
        and found.used[: first.sum()].all()
        and excess(found.band(), *MOHO) <= 0
    )
    both = np.r_[X, X[:40], X[:40]], np.r_[moho[0].pick_time, np.hypot(X[:40], [[40], [70]]).ravel() / 6.2]
    with pytest.warns(JaxinvWarning, match="80 pick.*not on one smooth curve"):
        traveltime.invert(*both, sigma=0.03, reflected=np.arange(X.size + 80) >= X.size)


@pytest.mark.parametrize("wrong", [[40, 41, 42], [5, 17, 30, 44, 61, 62, 80, 97, 110, 125]])
def test_blunders_side_by_side_or_many(moho, wrong):
    time = moho[0].pick_time.copy()
    time[wrong] += np.random.default_rng(0).uniform(0.5, 5, len(wrong))
    found = traveltime.invert(X, time, sigma=0.03)
    assert np.flatnonzero(~found.used).tolist() == wrong and found.waveguide_speed.size == 0


def buried(x, depth):
    """v = 5 + z / 20."""
    return 20 * np.arccosh(1 + (x**2 + depth**2) / (2 * 100 * (100 + depth)))


@pytest.mark.parametrize("depth", [4, 25])
def test_a_buried_source(depth):
    found = traveltime.invert(X, noisy(buried(X, depth), 0.01), sigma=0.01, source_depth=depth)
    band = found.band([7, 8, 9])
    assert excess(band, [0, 200], [5, 15]) <= 0 and band.width.max() < 26
    assert_allclose(np.interp([7, 8, 9], found.velocity, found.depth), [40, 60, 80], atol=2.5)


def test_pooled_events_with_their_own_origin_times_and_station_delays():
    rng = np.random.default_rng(0)
    sources, stations, depth = (
        rng.uniform(-120, 120, (15, 2)),
        rng.uniform(-200, 200, (30, 2)),
        rng.uniform(2, 20, 15),
    )
    event, station = np.indices((15, 30)).reshape(2, -1)
    x = np.hypot(*(sources[event] - stations[station]).T)
    time = noisy(buried(x, depth[event])) + rng.normal(0, 0.5, 15)[event] + rng.normal(0, 0.1, 30)[station]
    for origin_sigma in None, 0.5:
        labels = {"event": event, "station": [f"S{k}" for k in station], "origin_sigma": origin_sigma}
        found = traveltime.invert(x, time, sigma=0.03, source_depth=depth[event], **labels)
        band = found.band([6.5, 7.5, 8.5])
        assert found.noise < 0.04 and found.waveguide_speed.size == 0 and found.used.mean() > 0.85
        assert excess(band, [0, 200], [5, 15]) <= 0 and np.median(band.width) < 30


def test_an_error_of_origin_time_costs_little(moho):
    found, band = moho
    early = traveltime.invert(X, found.pick_time - 0.8, sigma=0.03, origin_sigma=0.5).band(LEVELS)
    assert excess(early, *MOHO) <= 0 and (early.width < band.width + 2).all()


def test_the_picks_of_a_real_earthquake_hold_ak135(data):
    model = io.read_speed_model(data / "earth-models/ak135.tvel")
    band = traveltime.band(io.read_picks(data / "seismic/isc_1967_P.csv", source_depth="11km"))
    assert excess(band, model.depth, model.velocity / np.maximum(1 - model.depth / 6371, 1e-9)) <= 0
    assert band.shallowest[-1] > 1500 and np.median(band.width) < 1000 and not band.summary["waveguides"]


def test_levels_of_any_shape_number_and_speed(moho, tmp_path):
    found, band = moho
    with pytest.warns(JaxinvWarning, match="no deep edge"), pytest.warns(JaxinvWarning, match="get NaN"):
        other = found.band([[7.5, 3], [found.velocity[-1], 50]])
    other.save(tmp_path / "band.nc")
    other = traveltime.load(tmp_path / "band.nc")
    assert other.shallowest[0, 1] == 0 and np.isinf(other.deepest[1, 0]) and np.isnan(other.deepest[1, 1])
    assert_allclose(other.deepest[0, 0], band.deepest[-1], rtol=0.01)
    assert np.isfinite(other.summary["greatest_width"]) and other.profile(2)[0].size
    many = found.band(np.linspace(6.1, 7.5, 2000))
    assert excess(many, *MOHO) <= 0
    assert_allclose(many.width[[0, -1]], band.width[[0, -1]], rtol=0.05)


def test_the_command(cli, tmp_path):
    rows = [
        f"{x},{t:.3f},{event},P"
        for event, depth in enumerate((3, 9))
        for x, t in zip(X, noisy(buried(X, depth)))
    ]
    depths = [3] * X.size + [9] * X.size
    table = "\n".join(f"{row},{depth}" for row, depth in zip(rows, depths))
    (tmp_path / "picks.csv").write_text("distance_km,time_s,quake,phase,z\n" + table)
    flags = (
        "--event quake --source-depth z --origin-sigma 0.1s --confidence 0.9 --no-waveguides --gradient 0.2"
    )
    run = cli(
        "traveltime", "band", tmp_path / "picks.csv", *flags.split(), "--no-report", "-o", tmp_path / "out"
    )
    assert run.code == 0
    band = np.genfromtxt(tmp_path / "out/band.csv", delimiter=",", names=True)
    true = np.maximum(20 * (band["level_km_s"] - 5), 0)
    assert ((band["shallowest_km"] <= true) & (true <= band["deepest_km"])).all()
    assert len(json.loads((tmp_path / "out/certificate.json").read_text())) == band.size
    assert json.loads((tmp_path / "out/summary.json").read_text())["confidence"] == 0.9


def test_guards(moho):
    found, time = moho[0], moho[0].pick_time
    for call, message in [
        (lambda: found.band(confidence=95), "between 0.5"),
        (lambda: found.band(contrast=10), "between 0 and 1"),
        (lambda: found.band(floor=5, waveguides=False), "rules them out"),
        (lambda: found.band(gradient=0.005), "No profile fits these picks with this gradient"),
        (lambda: shadowed(NOTCH, 0.01).band(waveguides=False), "show a waveguide"),
        (lambda: traveltime.band(*NOTCH, confidence=0.9), "confidence applies to picks"),
        (lambda: traveltime.band_edges(moho[1], *MOHO), "model"),
        (lambda: traveltime.invert(X, time, source_depth=-1), "source_depth"),
        (lambda: traveltime.invert(X, time, source_depth=1000), "turn under their source"),
        (lambda: traveltime.invert(X, time, event=[1, 2]), "one for each of the 133"),
        (lambda: traveltime.invert(X, time, reflected=True), "first arrivals"),
    ]:
        with pytest.raises(InputError, match=message):
            call()

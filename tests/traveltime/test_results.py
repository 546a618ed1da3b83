"""The Python workflows: records in, and results that plot, report, save and load."""

import dataclasses
import json
import warnings
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxinv import InputError, JaxinvWarning, io, traveltime
from jaxinv.traveltime import _forward
from tests.traveltime.references import NOTCH

EXAMPLES = Path(__file__).parents[2] / "examples/data"
STORED = Path(__file__).parent / "stored"
CRUST, PICKS, LINE = (str(EXAMPLES / name) for name in ("crust.csv", "crust_picks.csv", "line.sgt"))
LEVELS = [5.5, 6.1, 7.5]
WORKFLOWS = {
    "forward": (
        ["forward", CRUST, "--distances", "20000,75000m", "--count", 4],
        lambda: traveltime.forward(io.read_speed_model(CRUST), [20, 75], count=4),
    ),
    "invert": (["invert", PICKS], lambda: traveltime.invert(io.read_picks(PICKS))),
    "band": (
        ["band", CRUST, "--levels", "5.5,6.1,7.5", "--floor", 3],
        lambda: traveltime.band(io.read_speed_model(CRUST), LEVELS, floor=3),
    ),
    "band of picks": (["band", PICKS], lambda: traveltime.band(io.read_picks(PICKS))),
    "refraction": (["refraction", LINE], lambda: traveltime.refraction(io.read_breaks(LINE))),
}

pytestmark = pytest.mark.filterwarnings("ignore::jaxinv.JaxinvWarning")


@pytest.fixture(scope="module", params=WORKFLOWS)
def workflow(request):
    arguments, call = WORKFLOWS[request.param]
    return arguments, call()


def tables(result, folder):
    result.write_tables(str(folder))
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_python_gives_the_result_of_the_command(workflow, cli, tmp_path):
    arguments, result = workflow
    assert cli("traveltime", *arguments, "--no-report", "-o", tmp_path / "out").code == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    theirs = {name: (tmp_path / "out" / name).read_text() for name in summary["outputs"]}
    assert tables(result, tmp_path / "own") == theirs
    own = json.loads(json.dumps(result.summary), parse_constant=lambda _: None)
    assert own == {key: summary[key] for key in own}
    assert [text[:50] for text in result.warnings] == [text[:50] for text in summary["warnings"]]
    assert "--" not in " ".join(result.warnings)


def test_a_result_survives_saving(workflow, tmp_path):
    result = workflow[1]
    result.save(str(tmp_path / "result.nc"))
    loaded = traveltime.load(str(tmp_path / "result.nc"))
    assert type(loaded) is type(result) and loaded.warnings == result.warnings
    assert repr(loaded) == repr(result) and len(repr(result)) < 150 and "\n" not in repr(result)
    xr.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    assert tables(loaded, tmp_path / "loaded") == tables(result, tmp_path / "first")
    loaded.report(str(tmp_path / "report.html"))
    page = (tmp_path / "report.html").read_text()
    assert "<img" in page and page.count('class="warning"') == len(result.warnings)


def test_a_result_of_jax_arrays_has_its_picture_and_units(workflow, tmp_path):
    result = jax.tree.map(jnp.asarray, workflow[1])
    assert f"depth ({result.unit})" in [axes.get_ylabel() for axes in result.plot().axes]
    result.to_xarray().to_netcdf(tmp_path / "plain.nc")
    assert xr.load_dataset(tmp_path / "plain.nc")["depth"].units == result.unit != ""


def test_stored_files_of_the_first_format():
    inversion, band, layers, curves = (
        traveltime.load(STORED / f"{name}.nc") for name in ("inversion", "band", "refraction", "curves")
    )
    assert_allclose(inversion.waveguide_speed, [5.829], atol=1e-3)
    assert "a waveguide" in inversion.warnings[0] and inversion.summary["waveguides"][0]["delay"] > 2
    assert_allclose(band.depth, [5, 22, 35])
    for found in inversion.band([6.5]), traveltime.load(STORED / "confidence.nc"):
        assert 0 < found.shallowest[0] < 26.9 < found.deepest[0] < 60 and found.profile(0)[0].size
    assert band.floor == (3,) and band.profile(1)[1].min() >= 3
    assert_allclose(layers.velocity, [600, 2400], rtol=0.01)
    assert curves.summary["no_ray"] == 1


@pytest.mark.parametrize("levels", [5.5, [[5.5, 6.5], [7.0, 8.0]]])
@pytest.mark.parametrize("model", [NOTCH, ([0, 50], [5, 9])])
def test_a_band_of_arrays_keeps_the_shape_of_its_levels(model, levels, tmp_path):
    band = traveltime.band(*model, levels)
    band.save(tmp_path / "band.nc")
    loaded = traveltime.load(tmp_path / "band.nc")
    assert loaded.deepest.shape == np.shape(levels) and loaded.layer_speed.shape == band.layer_speed.shape
    assert_array_equal(loaded.profile(-1), band.profile(-1))
    assert loaded.plot().axes[0].get_ylabel() == "depth" and not loaded.warnings


def test_a_stack_of_results_shows_its_first():
    one = traveltime.load(STORED / "refraction.nc")
    both = jax.tree.map(lambda *x: np.stack(x), one, dataclasses.replace(one, velocity=2 * one.velocity))
    assert both.to_xarray()["velocity"].dims == ("batch", "layer_index")
    assert both.summary == one.summary and len(both.plot().axes) == 2


def test_the_band_of_a_loaded_inversion(tmp_path):
    result = traveltime.invert(io.read_picks(PICKS))
    result.save(tmp_path / "profile.nc")
    band = traveltime.band(traveltime.load(tmp_path / "profile.nc"), LEVELS)
    assert_array_equal(band.deepest, result.band(LEVELS).deepest)
    assert set(band.warnings) >= set(result.warnings) != set()


def test_missing_rays_are_warned_of_but_padding_is_not():
    with pytest.warns(JaxinvWarning, match=r"1 of the 2 distances \(first: 80\).*shadow.*diffracted=True"):
        traveltime.arrivals(*NOTCH, [60, 80], count=4)
    with pytest.warns(JaxinvWarning, match="No ray exists at 1 of the 2 slownesses"):
        traveltime.rays(*NOTCH, [0.18, 0.3])
    with warnings.catch_warnings(action="error"):
        assert np.isnan(traveltime.arrivals(*NOTCH, [20, 60], count=4).time[:, 1:]).all()
        fan = traveltime.rays(io.read_speed_model(CRUST), source_depth=5)
    assert 1000 < fan.time.size < 2048 and np.isfinite(fan.time).all()


def test_a_model_stays_in_float64_beside_a_jax_scalar():
    found = traveltime.arrivals(io.read_speed_model(CRUST), 20.0, source_depth=jnp.float32(0), count=4)
    assert_allclose(found.time[0], 20 * np.arcsinh(0.2), rtol=1e-10)


def test_models_of_a_like_size_are_traced_once(monkeypatch):
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(_forward._compiled.__wrapped__, n=1)
    monkeypatch.setattr(_forward, "_compiled", jax.jit(counted, static_argnums=6))
    for nodes, count in (3, 5), (9, 20):
        found = traveltime.rays(np.linspace(0, 40, nodes), np.linspace(5, 7, nodes), np.full(count, 1 / 6))
        assert_allclose(found.turning_depth, 20)


def test_guards_speak_of_arguments(tmp_path):
    model, picks = io.read_speed_model(CRUST), io.read_picks(PICKS, sigma=0.05)
    assert (picks.sigma == 0.05).all() and repr(model).startswith("SpeedModel(depth=<8>")
    for call, message in [
        (lambda: traveltime.invert(picks, radius=6371), "radius comes from the Picks"),
        (lambda: traveltime.invert(model), "io.read_picks, not SpeedModel"),
        (lambda: traveltime.invert([1, 2, 3, 4]), "Pass time too"),
        (lambda: traveltime.forward(NOTCH), "io.SpeedModel"),
        (lambda: traveltime.band(model, [50]), "greatest speed is 9"),
        (lambda: model.convert_distance([10], "deg"), "radius=6371"),
        (lambda: io.read_speed_model(CRUST, flat=True, radius=6371), "flat=True or radius"),
        (lambda: io.read_speed_model(CRUST, wave="Q"), "wave must be one of"),
        (lambda: traveltime.load(EXAMPLES / "model.nc"), "not a jaxinv travel-time result"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    (tmp_path / "steps.csv").write_text("thickness_km,vp_km_s\n10,6\n5,5\n20,7\n")
    with pytest.warns(JaxinvWarning, match="staircase.*midpoints=True"):
        traveltime.band(io.read_speed_model(tmp_path / "steps.csv"), [5.5])

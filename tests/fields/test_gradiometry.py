"""Gravity gradients that are fitted without g_z, in their own units and axes."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio

from jaxinv import InputError, fields, io
from tests.fields.readings import (
    EAST,
    NORTH,
    PLACE,
    read,
)


def tensor(east, north, up):
    """The gradients of a point mass in Eötvös, by pairs of e, n and z (down)."""
    offset = dict(zip("enz", np.broadcast_arrays(-east, -north, up + 500.0)))
    square = sum(part**2 for part in offset.values())
    pairs = ("ee", "nn", "zz", "en", "ez", "nz")
    return {a + b: 5e9 * (3 * offset[a] * offset[b] - (a == b) * square) / square**2.5 for a, b in pairs}


TRUE = tensor(EAST, NORTH, 80)
FALCON = {"GNE": TRUE["en"], "GUV": (TRUE["nn"] - TRUE["ee"]) / 2}
FULL = {"Txx": TRUE["ee"], "Tyy": TRUE["nn"], "Txy": TRUE["en"], "Txz": -TRUE["ez"], "Tyz": -TRUE["nz"]}


@pytest.mark.parametrize(("channels", "flags"), [(FALCON, []), (FULL, ["--axes", "enu"])])
def test_gradients_alone_give_g_zz_and_a_misfit_in_eotvos(cli, tmp_path, channels, flags):
    rng = np.random.default_rng(1)
    noisy = {name: values + rng.normal(0, 0.1, 300) for name, values in channels.items()}
    pd.DataFrame(PLACE | {"altitude": 80} | noisy).to_csv(tmp_path / "s.csv", index=False)
    assert cli("fit", tmp_path / "s.csv", "-o", tmp_path / "out", *flags, "--format", "tif").code == 0
    with rasterio.open(tmp_path / "out" / "g_zz.tif") as file:
        found = file.read(1)
        east, north = file.transform * np.meshgrid(np.arange(file.width) + 0.5, np.arange(file.height) + 0.5)
    true, inner = tensor(east, north, 80)["zz"], np.hypot(east, north) < 1500
    assert np.sqrt(np.mean((found - true)[inner] ** 2)) < 0.02 * true.max()
    facts = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert facts["unit"] == "Eötvös" and 0.03 < facts["rms_misfit"] < 0.12
    assert "RMS misfit (Eötvös)" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_sigma_belongs_to_the_gradient_that_is_the_value(tmp_path):
    rng = np.random.default_rng(1)
    sigma = np.where(np.arange(300) % 2, 0.05, 20.0)
    survey = read(tmp_path, PLACE | {"z": 80, "g_zz": TRUE["zz"] + rng.normal(0, sigma), "sigma": sigma})
    assert np.std(fields.fit(survey).predict((EAST, NORTH, 80), "g_zz") - TRUE["zz"]) < 0.6


def test_a_curvature_of_the_other_sign_is_refused(tmp_path):
    columns = PLACE | {"z": 80, "GNE": FALCON["GNE"], "GUV": -FALCON["GUV"]}
    with pytest.raises(InputError, match="contradict"):
        fields.fit(read(tmp_path, columns))
    np.testing.assert_allclose(read(tmp_path, columns, gradients="end").gradients["g_uv"], FALCON["GUV"])


@pytest.mark.parametrize("axes", ["ned", "end", "neu"])
def test_a_tensor_along_lines_names_its_own_axes(tmp_path, axes):
    rng = np.random.default_rng(1)
    east, north = (
        axis.ravel() for axis in np.meshgrid(np.arange(-2000, 2000, 40.0), np.arange(-2000, 2000, 250.0))
    )
    true = {pair: values + rng.normal(0, 1, east.size) for pair, values in tensor(east, north, 80).items()}
    columns = {
        "Txx": true["ee"],
        "Tyy": true["nn"],
        "Txy": true["en"],
        "Txz": -true["ez"],
        "Tyz": -true["nz"],
    }
    survey = read(tmp_path, {"x": east, "y": north, "z": 80, "Tzz": true["zz"]} | columns, gradients=axes)
    with pytest.raises(InputError, match="gradients='enu'"):
        fields.fit(survey)


@pytest.mark.slow
def test_canobie_from_its_two_channels(data, tmp_path):
    from scipy.ndimage import binary_erosion

    ne, uv, dd = (io.read_grid(data / "grids" / f"FSF_G{name}_2p67_final.ERS") for name in ("NE", "UV", "DD"))
    east, north = np.meshgrid(ne.easting, ne.northing)
    columns = {"easting": east, "northing": north, "GNE": ne.values, "GUV": uv.values}
    survey = read(tmp_path, {name: part[::6, ::6].ravel() for name, part in columns.items()}, up="80m")
    inner = binary_erosion(np.isfinite(dd.values), iterations=20)
    predicted = fields.fit(survey).predict((east[inner][::7], north[inner][::7], 80), "g_zz")
    assert np.corrcoef(predicted, dd.values[inner][::7])[0, 1] > 0.95


def test_of_several_versions_of_a_component_the_best_is_taken_or_offered(tmp_path):
    survey = read(tmp_path, PLACE | {"z": 80, "Gzz_Fourier": 0.0, "Gzz": TRUE["zz"]})
    np.testing.assert_allclose(survey.values, TRUE["zz"])
    named = io.read_survey(tmp_path / "survey.csv", value="Gzz_Fourier")
    assert not named.values.any() and not named.gradients
    with pytest.raises(InputError, match="add: value='GNE_Fourier'"):
        read(tmp_path, PLACE | {"z": 80, "A_NE_2p67": 0.0, "GNE_Fourier": TRUE["en"]})

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, aerosol
from jaxinv.aerosol import molecular_optical_depth, retrieve
from jaxinv.io.aeronet import read_spectra

SAMPLE = Path(__file__).parents[2] / "examples" / "data" / "photometer.csv"
PREAMBLE = ["AERONET Version 3;", "Somewhere", "Version 3: AOD Level 1.5", "Cloud cleared, 2 passes.",
            "Contact: none", "All Points,UNITS can be found at,,, the web site"]  # fmt: skip
AERONET = """\
Date(dd:mm:yyyy),Time(hh:mm:ss),AOD_1640nm,AOD_870nm,AOD_675nm,AOD_440nm,AOD_Empty,N[AOD_440nm],\
Triplet_Variability_440,440-870_Angstrom_Exponent,AERONET_Site_Name,Exact_Wavelengths_of_AOD(um)_440nm
02:03:2020,10:11:12,-999.,0.10,0.15,0.30,-999.,5,0.001,1.6,=Somewhere,0.4409
03:03:2020,10:11:12,-999.,-999.000000,0.20,0.40,-999.,5,0.001,1.6,=Somewhere,0.4395
"""


@pytest.fixture
def write(tmp_path):
    def write(text, name="in.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize("lines", [0, 5, 6, 7])
def test_aeronet_with_any_header(write, lines):
    spectra = read_spectra(
        write("".join(f"{line}\n" for line in ["Download", *PREAMBLE][7 - lines :]) + AERONET)
    )
    np.testing.assert_array_equal(spectra.optical_depth, [[0.3, 0.15, 0.1], [0.4, 0.2, np.nan]])
    np.testing.assert_array_equal(spectra.wavelength, [[0.4409, 0.675, 0.87], [0.4395, 0.675, 0.87]])
    assert spectra.time[0] == np.datetime64("2020-03-02T10:11:12")
    assert spectra.rows.tolist() == [lines + 2, lines + 3]


@pytest.mark.parametrize(
    "text",
    [
        "aod_440,aod_675,aod_870\n0.3,0.2,0.1\n",
        "440,675,870\n0.3,0.2,0.1\n",
        "870nm,675nm,440nm\n0.1,0.2,0.3\n",
        "date,440,675,870\n2020-01-01,0.3,0.2,0.1\n",
        "time,0.44,0.675,0.87\n2020-01-01,0.3,0.2,0.1\n",
        "tau_0.44um;tau_0.675um;tau_0.87um\n0,3;0,2;0,1\n",
        "AOT (440 nm),AOT (675 nm),AOT (870 nm)\n0.3,0.2,0.1\n",
        "Month,AOD_440nm,AOD_675nm,AOD_870nm\n2018-JAN,0.3,0.2,0.1\n",
        "AOD_440nm-Total,AOD_440nm-AOD,AOD_675nm-AOD,AOD_870nm-AOD,AOD_870nm-O3\n0.5,0.3,0.2,0.1,0\n",
        "wavelength,aod\n0.44,0.3\n0.675,0.2\n0.87,0.1\n",
        "wavelength_nm,optical_depth\n870,0.1\n440,0.3\n675,0.2\n",
        "0.44 0.3\n0.675 0.2\n0.87 0.1\n",
    ],
)
def test_plain_layouts(write, text):
    spectra = read_spectra(write(text))
    assert spectra.channels.tolist() == [0.44, 0.675, 0.87] and not spectra.total
    assert spectra.optical_depth.tolist() == [[0.3, 0.2, 0.1]]


def test_long_table_of_several_spectra_with_errors(write):
    text = "id,wavelength,aod,sigma\nb,440,0.3,0.01\na,440,0.5,0.02\nb,870,0.1,0.03\n"
    with pytest.warns(JaxinvWarning, match="nanometres"):
        spectra = read_spectra(write(text))
    assert spectra.labels["label"].tolist() == ["b", "a"]
    np.testing.assert_array_equal(spectra.noise, [[0.01, 0.03], [0.02, np.nan]])


def test_dates_are_not_guessed(write):
    with pytest.warns(JaxinvWarning, match="day or the month"):
        assert read_spectra(write("date,aod440\n01/02/2024,0.3\n")).time is None
    spectra = read_spectra(write("date,aod440\n01/02/2024,0.3\n13/02/2024,0.3\n"))
    assert spectra.time[0] == np.datetime64("2024-02-01")


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("wavelength_um,aod\n440,0.3\n675,0.2\n870,0.1\n", [], "nanometres given as micrometres"),
        ("aod_440um,aod_675um\n0.3,0.2\n", [], "nanometres given as micrometres"),
        ("wavelength,aod\n0.44,0.3\n675,0.2\n0.87,0.1\n", [], "nanometres given as micrometres"),
        ("wavelength,aod\n0.44,0.3\n0.44,0.2\n", [], "row 3"),
        ("aod_440,aod_440nm\n0.3,0.2\n", [], "same channel"),
        ("aod_440,aod_870\n0.3,0.2\n", [], "needs 3 channels"),
        ("aod_440,aod_870\n0.3,0.2\n0.3,cloud\n0.3,0.2\n", [], "row 3"),
        ("total_440,total_675,total_870\n0.5,0.2,0.1\n", [], "--subtract-molecular"),
        ("x,y\n1,2\n", [], "no optical depths"),
        (AERONET, ["--index", "glass"], "--index"),
        (AERONET, ["--channels", "440,500"], "440,675,870"),
        (AERONET, ["--noise", "inf"], "--noise"),
        (AERONET, ["--smoothing", "0"], "--smoothing must be positive"),
    ],
)
def test_bad_files(cli, write, tmp_path, text, flags, message):
    run = cli("aerosol", write(text), "-o", tmp_path / "out", *flags)
    assert run.code == 2 and message in run.err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_command_matches_the_library(cli, tmp_path):
    assert cli("aerosol", SAMPLE, "-o", tmp_path).code == 0
    spectra, table = read_spectra(SAMPLE), pd.read_csv(tmp_path / "aerosol.csv")
    with xr.open_dataset(tmp_path / "aerosol.nc") as dataset:
        for method, prefix in [("smooth", ""), ("lognormal", "lognormal_")]:
            found = retrieve(spectra.channels, spectra.optical_depth, method=method)
            np.testing.assert_allclose(dataset["dv_dlnr"].sel(retrieval=method), found.dv_dlnr, rtol=1e-9)
            np.testing.assert_allclose(table[f"{prefix}fine_volume_std"], found.std.fine_volume, rtol=1e-6)
        assert (dataset["time"] == spectra.time).all()
    assert table["time"][table["coarse_volume"].idxmax()][:10] in ("2024-08-14", "2024-08-15")
    assert len(pd.read_csv(tmp_path / "distributions.csv")) == 2 * len(table)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 3

    result = aerosol.retrieve(aerosol.prepare(spectra), method="both")
    xr.testing.assert_identical(aerosol.load(tmp_path / "aerosol.nc").to_xarray(), result.to_xarray())
    assert result.summary.items() <= json.loads((tmp_path / "summary.json").read_text()).items()
    assert list(result.tables()["aerosol"]) == list(table)


def test_a_row_with_too_few_channels_does_not_stop_the_run(cli, write, tmp_path):
    run = cli("aerosol", write(AERONET), "-o", tmp_path / "out", "--method", "smooth")
    table = pd.read_csv(tmp_path / "out" / "aerosol.csv")
    assert run.code == 0 and table["status"].tolist() == ["OK", "TOO_FEW_DATA"]
    assert table["site"][0] == "'=Somewhere"
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["smooth"]["status"] == {"OK": 1, "TOO_FEW_DATA": 1} and "row 3" in summary["warnings"][0]


def test_molecular_scattering_is_subtracted(cli, write, tmp_path):
    total = np.array([0.3, 0.15, 0.1]) + molecular_optical_depth([0.44, 0.675, 0.87], pressure=900)
    path = write("total_440,total_675,total_870\n" + ",".join(map(str, total)) + "\n")
    flags = ["--subtract-molecular", 900, "--no-report", "--method", "smooth"]
    assert cli("aerosol", path, "-o", tmp_path / "out", *flags).code == 0
    with xr.open_dataset(tmp_path / "out" / "aerosol.nc") as dataset:
        np.testing.assert_allclose(dataset["optical_depth"], [[0.3, 0.15, 0.1]])


def test_python_gets_the_guards_of_the_command(write):
    totals = read_spectra(write("total_440,total_675,total_870\n0.1,0.08,0.05\n"))
    with pytest.raises(InputError, match=r"prepare\(spectra, subtract_molecular="):
        retrieve(totals)
    with pytest.warns(JaxinvWarning, match="negative once the air"):
        own = aerosol.prepare(totals, subtract_molecular=1000)
    with pytest.raises(InputError, match="already been subtracted"):
        aerosol.prepare(own, subtract_molecular=1000)
    with pytest.raises(InputError, match="needs 3 channels"):
        aerosol.prepare(own, channels=[0.44, 870])
    with pytest.raises(InputError, match="by name"):
        retrieve(own, 0.01)
    with pytest.raises(InputError, match="wavelength and optical_depth"):
        retrieve([0.44, 0.675, 0.87])
    assert "optical_depth=<1×3>" in repr(own)


def test_a_real_year(data):
    spectra = read_spectra(data / "aerosol" / "20180101_20181231_Sao_Paulo.lev20")
    assert spectra.optical_depth.shape == (3504, 7) and np.nanmin(spectra.optical_depth) > 0
    assert spectra.optical_depth[0, 2] == 0.06835 and np.isnan(spectra.optical_depth[0, 6])
    with pytest.raises(InputError, match="no optical depths"):
        read_spectra(data / "aerosol" / "20170901_20210831_Sao_Paulo_level15.siz")

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special

from jaxinv import InputError, JaxinvWarning, SolveError, Status, layered
from jaxinv.io.seismic.segy import write_segy
from jaxinv.io.seismic.waveforms import read_waveforms

EXAMPLES = Path(__file__).parents[2] / "examples" / "data"
DT, NUMBERS = 0.002, np.array([0.0, 0.04])
TIME = DT * np.arange(512)
WAVELET = np.exp(-(((TIME - 0.07) / 0.022) ** 2)) * np.cos(2 * np.pi * 25 * TIME + 1)
# The third interface has η = 0.
MEDIUM = [1800.0, 2300, 1900, 2500, 2900], [100.0, 120, 100, 140], [2.0, 0.5, 25 / 19, 1.8], 35.0


def noisy(medium=MEDIUM, level=0.01, seed=0):
    records = layered.forward(*medium, WAVELET, DT, NUMBERS)
    return records + level * records.std(axis=1, keepdims=True) * np.random.default_rng(seed).standard_normal(
        (2, 512)
    )


def errors(found):
    """Relative errors, and errors in standard deviations."""
    names = "velocity", "thickness", "ratio", "source_depth"
    got, std = (np.hstack([getattr(found, name + end) for name in names]) for end in ("", "_std"))
    return np.abs(got / np.hstack(MEDIUM) - 1), (got - np.hstack(MEDIUM)) / std


@pytest.mark.main
def test_five_layers_and_the_wavelet():
    records = noisy()
    found = layered.invert(records, DT, NUMBERS)
    relative, scaled = errors(found)
    assert found.status == Status.OK and relative.max() < 0.01
    assert 0.3 < np.sqrt(np.mean(scaled**2)) < 2.5
    assert np.linalg.norm(found.wavelet - WAVELET) < min(
        0.015 * np.linalg.norm(WAVELET), 3 * np.linalg.norm(found.wavelet_std)
    )
    np.testing.assert_allclose((records - found.predicted).std(axis=1), found.noise, rtol=0.15)
    left = 1.024 - 0.07 - 2 * np.sum(np.divide(MEDIUM[1], MEDIUM[0][:-1])) + 35 / 1800
    assert 0.75 < (found.reach - 460) / (2900 * left / 2) < 1


@pytest.mark.slow
def test_other_units_and_no_noise():
    found = layered.invert(1e-9 * noisy(level=0), 1000 * DT, 1000 * NUMBERS, layers=5)
    np.testing.assert_allclose(1e6 * found.velocity, MEDIUM[0], rtol=2e-4)


@pytest.mark.slow
def test_noise_in_the_band_of_the_signal():
    records = noisy(level=0)
    noise = signal.lfilter(WAVELET[:70], 1, np.random.default_rng(1).standard_normal((2, 612)))[:, 100:]
    with pytest.warns(JaxinvWarning, match="looks like noise"):
        found = layered.invert(records + 0.01 * records.std() * noise / noise.std(), DT, NUMBERS)
    assert np.abs(errors(found)[1]).max() < 4


@pytest.mark.slow
def test_a_failed_fit_says_so():
    with pytest.raises(SolveError, match="fit failed.*5 layers do explain"):
        layered.invert(noisy(), DT, NUMBERS, layers=4)
    with pytest.warns(JaxinvWarning, match="fit failed.*one gain"):
        found = layered.invert(noisy() * [[1], [-1]], DT, NUMBERS, effort=0.1, strict=False)
    assert found.status == Status.POOR_FIT


def test_messages():
    records = noisy()
    for arguments, message in [
        ((records, DT, [0.04, -0.04]), "equal λ²"),
        ((records[0], DT, [0.04]), "two different"),
        ((records * [[1], [0]], DT, NUMBERS), "Record 2 .* dead trace"),
        (
            ([records[0], np.random.default_rng(0).standard_normal(512)], DT, NUMBERS),
            "Record 2 .* dead trace",
        ),
        ((records[:, :30], DT, NUMBERS), "too short"),
        ((records[:, :64], DT, NUMBERS), "too short"),
        ((noisy(([1800.0, 2500], [1500.0], [2.0], 35.0)), DT, NUMBERS), "too short.*depth of"),
        ((records.T, DT, NUMBERS), "one row for each"),
        ((records, 0, NUMBERS), "dt must be positive"),
    ]:
        with pytest.raises(InputError, match=message):
            layered.invert(*arguments)


def point_source(offsets):
    """The exact surface traces of a point source at depth 35 in a half-space."""
    distance = np.hypot(offsets, 35.0)[:, None]
    lag = TIME - distance / 1800
    return -np.exp(-(((lag - 0.07) / 0.022) ** 2)) * np.cos(2 * np.pi * 25 * lag + 1) / (2 * np.pi * distance)


def test_gather_of_a_point_source_with_irregular_offsets_and_a_dead_trace(tmp_path):
    offsets = (np.arange(-30, 200) * 6.0 + np.random.default_rng(0).uniform(-0.7, 0.7, 230)).round(1)
    gather = point_source(offsets)
    gather[10] = 0
    headers = {37: offsets.round(), 71: np.full(230, -10), 81: (10 * offsets).round()}
    write_segy(tmp_path / "shot.sgy", gather, DT, headers=headers)
    read = read_waveforms(tmp_path / "shot.sgy", None)
    with pytest.warns(JaxinvWarning) as caught:
        records, numbers = layered.transform_gather(read.values, read.offsets, read.dt)
    assert "1 dead trace" in str(caught[0].message) and "leaves the spread" in str(caught[1].message)
    assert 330 < records.shape[1] < 360 and 0.3 < numbers[-1] * 1800 / (2 * np.pi * 25) < 0.6
    exact = layered.forward([1800.0], [], [], 35.0, WAVELET, DT, numbers)[:, : records.shape[1]]
    assert np.abs(records - exact).max() < 0.01 * np.abs(exact).max()


@pytest.mark.parametrize("source", ["point", "line"])
def test_gather_transform_of_a_closed_form(source):
    offsets, numbers = np.arange(0, 40, 0.25), np.array([0.0, 0.5, 1.0])
    pair = np.exp(-((offsets[:, None] / [2.0, 5.0]) ** 2))
    gather = np.hstack([pair[:, :1] * WAVELET[:100], 0.1 * pair[:, 1:] * WAVELET[:100]])
    records, _ = layered.transform_gather(gather, offsets, DT, wavenumbers=numbers, source=source)
    area = 4 * np.pi if source == "point" else 2 * special.gamma(0.5)
    np.testing.assert_allclose(
        records[:, :100], area * np.outer(np.exp(-(numbers**2)), WAVELET[:100]), atol=1e-3
    )


@pytest.mark.slow
def test_commands_go_round(cli, tmp_path):
    assert cli("layered", "invert", EXAMPLES / "records.csv", "-o", tmp_path / "a").code == 0
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())
    np.testing.assert_allclose(summary["velocity"], [1800, 2300, 2000, 2700], rtol=0.005)
    assert "data:image/png" in (tmp_path / "a" / "report.html").read_text()
    done = cli(
        "layered", "forward", tmp_path / "a" / "layers.csv", "--wavelet", tmp_path / "a" / "wavelet.csv",
        "--source-depth", summary["source_depth"], "--wavenumbers", "0,0.04", "--samples", 512,
        "-o", tmp_path / "b",
    )  # fmt: skip
    assert done.code == 0
    again, predicted = (pd.read_csv(tmp_path / name) for name in ("b/records.csv", "a/predicted.csv"))
    assert np.abs(again - predicted).to_numpy().max() < 1e-4


def test_commands_refuse(cli, tmp_path):
    np.save(tmp_path / "r.npy", noisy())
    (tmp_path / "gap.csv").write_text("time,lambda=0,lambda=1\n0,1,1\n1,1,1\n2,1,1\n4,1,1\n5,1,1\n")
    for arguments, code, message in [
        ((tmp_path / "r.npy",), 2, "--dt"),
        ((tmp_path / "r.npy", "--dt", DT), 2, "--wavenumbers"),
        ((tmp_path / "gap.csv",), 2, "row 5"),
        ((EXAMPLES / "line.sgy",), 2, "no shot gather"),
        ((EXAMPLES / "records.csv", "--layers", 2), 1, "fit failed"),
    ]:
        done = cli("layered", "invert", *arguments, "-o", tmp_path / "out")
        assert done.code == code and message in done.err and not (tmp_path / "out").exists()

"""Check shots: the reader, the bent rays, and whether the errors are honest."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jaxinv import InputError, JaxinvWarning, io, traveltime

SAMPLE = Path(__file__).parents[2] / "examples/data/checkshots.csv"
DEPTH = np.arange(300.0, 2001, 100)


def direct_time(edges, speed, depth, offset):
    """Through layers of constant speed, by a search for the ray parameter."""
    height = np.diff(np.minimum(edges, depth))
    height, speed = height[height > 0], speed[height > 0]

    def miss(p):
        return height @ (p * speed / np.sqrt(1 - (p * speed) ** 2)) - offset

    p = brentq(miss, 0, (1 - 1e-12) / speed.max(), xtol=1e-16)
    return p * offset + height @ np.sqrt(speed**-2.0 - p**2)


def test_bent_rays_recover_layers_exactly():
    edges, speed = np.array([10.0, 400, 700, 900, 1500]), np.array([1800, 3000, 2400, 4200])
    depth, offset = (
        np.r_[edges[:0:-1], 700],
        np.array([500, 450, 300, 200, 0]),
    )  # a deviated well, and a repeat
    time = [direct_time(edges, speed, *pick) for pick in zip(depth, offset)]
    well = traveltime.checkshots(depth, time, offset=offset, sigma=1e-3, source_depth=10)
    assert_allclose([well.top, well.bottom, well.velocity], [edges[:-1], edges[1:], speed], rtol=1e-9)
    assert_allclose(well.vertical_time, np.r_[0, np.cumsum(np.diff(edges) / speed)], rtol=1e-9)
    assert well.depth.tolist() == edges.tolist() and not well.warnings


@pytest.mark.filterwarnings("ignore::jaxinv.JaxinvWarning")
@pytest.mark.parametrize(
    ("step", "offset", "stated", "tops"),
    [(150, 0, 1, False), (60, 300, 1, False), (10, 0, None, False), (8, 0, 0.25, False), (40, 0, 1, True)],
)
def test_errors_cover_the_truth(step, offset, stated, tops):
    edges, depth = np.arange(0.0, 2501, 10), np.arange(303.0, 2450, step)
    speeds, times = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        formations = np.arange(0, 2400, 300) + np.r_[0, 10 * rng.integers(-8, 9, 7)]
        blocks = rng.normal(0, 0.15, 9)[np.searchsorted(formations, edges[1:])]
        speed = (1700 + 0.6 * edges[1:]) * np.exp(blocks + rng.normal(0, 0.05, 250))
        vertical = np.r_[0, np.cumsum(10 / speed)]
        time = (
            [direct_time(edges, speed, z, offset) for z in depth]
            if offset
            else np.interp(depth, edges, vertical)
        )
        options = {
            "offset": offset,
            "sigma": stated and stated * 1e-3,
            "intervals": formations if tops else None,
        }
        well = traveltime.checkshots(depth, time + rng.normal(0, 1e-3, depth.size), **options)
        across = np.diff(np.interp([well.top, well.bottom], edges, vertical), axis=0)[0]
        speeds += list((well.velocity - (well.bottom - well.top) / across) / well.velocity_std)
        times += list(
            (well.vertical_time - np.interp(well.depth, edges, vertical))[1:] / well.vertical_time_std[1:]
        )
        assert np.median(well.velocity_std / well.velocity) < (0.05 if stated else 0.1)
    for scores in np.abs(speeds), np.abs(times):
        assert np.mean(scores < 1.96) > 0.92 and np.mean(scores < 1) < 0.8


@pytest.mark.filterwarnings("ignore:.*too thin")
def test_doubtful_picks_are_named():
    time, sixth = DEPTH / 2500, np.arange(DEPTH.size) == 5
    for blunder in 0.1, -0.1:
        with pytest.warns(JaxinvWarning, match=r"Set aside 1 pick.*row 6\)"):
            well = traveltime.checkshots(DEPTH, time + blunder * sixth, sigma=1e-3)
        assert_allclose(well.velocity, 2500)
    with pytest.warns(JaxinvWarning, match=r"stand out.*row 6\)"):
        traveltime.checkshots(DEPTH, time + 0.015 * sixth, sigma=1e-3)
    assert not traveltime.checkshots(DEPTH, np.minimum(time, 0.2 + DEPTH / 5000), sigma=1e-4).warnings
    with pytest.warns(JaxinvWarning, match="scatter 7.1 times"):
        traveltime.checkshots(np.r_[DEPTH, DEPTH], np.r_[time, time + 0.01], sigma=1e-3)
    with pytest.warns(JaxinvWarning, match="fewer than two levels.*depth 520"):
        traveltime.checkshots(DEPTH, time, sigma=1e-3, intervals=[0, 520, 580])
    with pytest.warns(JaxinvWarning, match="too thin"):
        assert traveltime.checkshots(DEPTH, time, sigma=0.01, intervals="levels").velocity.size == DEPTH.size
    times = [direct_time(np.array([0, 500, 2000]), np.array([2000, 5000]), z, 550) for z in DEPTH]
    with pytest.warns(JaxinvWarning, match=r"wave from below.*row 3\)"):
        traveltime.checkshots(DEPTH, times, offset=550, sigma=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": DEPTH[1:]}, "18 depths but 17 times"),
        ({"time": 1 / DEPTH, "sigma": 1e-7}, "does not rise"),
        ({"time": -DEPTH}, "Row 1: the time is not positive"),
        ({"source_depth": 350}, "Row 1: the receiver is not under the source"),
        ({"offset": [1, 2]}, "offset must be one number"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"depth": [1, 2], "time": [1, 2], "sigma": None}, "Fewer than 5 levels"),
        ({"intervals": [0, 3000]}, "last receiver at 2000"),
        ({"intervals": "all"}, "depths or 'levels'"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        traveltime.checkshots(**{"depth": DEPTH, "time": DEPTH / 2500, "sigma": 1e-3} | change)


def read(tmp_path, text, **options):
    (tmp_path / "shots.csv").write_text(text.replace("|", "\n") + "\n")
    return io.read_checkshots(tmp_path / "shots.csv", **options)


@pytest.mark.parametrize(
    ("text", "options", "offset", "warning"),
    [
        ("depth_m,time_ms,error|500,250,1|900,400,1", {}, None, ""),
        ("MD (m),TVD (m),TWT (ms),sigma (ms),Offset|510,500,500,2,50|930,900,800,2,50", {}, None, ""),
        ("TVDSS;OWT [s];TWT [s]|500;0,25;0,5|900;0,4;0,8", {"sigma": "1ms"}, None, ""),
        ("Z,Time (two-way) ms|-500,-500|-900,-800", {"sigma": 0.002}, None, ""),
        ("depth_m,time_s,offset_km|500,.25,.05|900,.4,-.05", {"sigma": 0.001}, 50, ""),
        ("depth,time_s,vertical time (s),offset|500,.25,.24,50|900,.4,.39,50", {"sigma": 0.001}, 50, ""),
        ("depth,time_s,vertical time (s)|500,.26,.25|900,.41,.4", {"sigma": 0.001}, None, ""),
        ("depth_m,time_s|500,.5|900,.8", {"sigma": 0.002, "two_way": True}, None, ""),
        ("500 .25|900 .4", {"sigma": 0.001, "offset": "50m"}, 50, ""),
        ("50 500 .25|50 900 .4", {"depth": "2", "time": "3", "offset": "1", "sigma": 0.001}, 50, ""),
        ("depth_m,time,sd|500,250,1|900,400,1", {}, None, "read as milliseconds"),
        ("MD,OWT_ms,sd|500,250,1|900,400,1", {}, None, "taken as vertical"),
    ],
)
def test_tables_as_people_head_them(tmp_path, recwarn, text, options, offset, warning):
    shots = read(tmp_path, text, **options)
    assert_allclose([shots.depth, shots.time, shots.sigma], [[500, 900], [0.25, 0.4], [1e-3, 1e-3]])
    assert shots.offset is None if offset is None else np.allclose(shots.offset, offset)
    assert [warning in str(caught.message) for caught in recwarn] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("depth,OWT|500,.25", {"two_way": True}, "is one-way"),
        ("depth,TWT|500,.5", {"offset": 50}, "vertical already"),
        ("TVD,TVDSS,TWT|530,500,.5", {}, "could be any of"),
        ("1 500 .25|2 900 .4", {}, "no header"),
        ("depth,time,sigma|500,.25,0", {}, "row 2: errors must be positive"),
        ("depth,speed|500,2000", {}, "no column is recognised as the time"),
    ],
)
def test_bad_tables(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **options)


def test_the_datum_of_a_table_is_no_pick(tmp_path):
    well = traveltime.checkshots(read(tmp_path, "depth_m,twt_ms,sigma|0,0,0|500,500,2|900,800,2"))
    assert_allclose(well.velocity, [2000, 400 / 0.15])
    assert well.rows.tolist() == [3, 4]


def test_the_command_and_the_stored_result(cli, tmp_path):
    tops = [0, 900, 1250, 1700, 2400]
    arguments = "--intervals", ",".join(map(str, tops)), "-o", tmp_path / "out"
    assert cli("traveltime", "checkshots", SAMPLE, *arguments).code == 0
    table = pd.read_csv(tmp_path / "out/intervals.csv")
    upper, lower = np.array([[1700, 3900, 2900, 3600], [2600, 4000, 3100, 4125]])
    assert (
        abs(table.velocity_m_s - (lower - upper) / np.log(lower / upper)) < 3 * table.velocity_std_m_s
    ).all()
    assert "<img" in (tmp_path / "out/report.html").read_text()

    well = traveltime.checkshots(io.read_checkshots(SAMPLE), intervals=tops)
    well.save(tmp_path / "well.nc")
    loaded = traveltime.load(tmp_path / "well.nc")
    xr.testing.assert_identical(loaded.to_xarray(), well.to_xarray())
    assert loaded.summary.items() <= json.loads((tmp_path / "out/summary.json").read_text()).items()
    assert_allclose(pd.read_csv(tmp_path / "out/time_depth.csv").two_way_time_s, 2 * loaded.vertical_time)

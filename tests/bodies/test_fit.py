"""Fits of bodies and interfaces, tables of bodies, and the commands."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from jaxinv import InputError, JaxinvWarning, SolveError, Status, bodies, io
from jaxinv.bodies._files import bodies_in
from jaxinv.bodies._shapes import PROPERTIES, SHAPES

SAMPLES = Path(__file__).parents[2] / "examples/data"
POINTS = np.random.default_rng(0).uniform([-1e3, -1e3, 0], [1e3, 1e3, 30], (200, 3)).T + [[5e5], [7e6], [0]]
NOISE = np.random.default_rng(1).normal(size=200)


def spheres(rows, density):
    rays = POINTS.T - rows[:, None, :3]
    masses = 4 / 3 * np.pi * rows[:, 3] ** 3 * density
    return 6.6743e-6 * masses @ (rays[..., 2] / np.linalg.norm(rays, axis=-1) ** 3)


@pytest.mark.main
def test_two_spheres_and_their_errors_match_a_fit_from_the_truth():
    true = np.array([[5e5 - 400, 7e6 + 300, -250, 150], [5e5 + 300, 7e6 - 100, -400, 200]])
    values = spheres(true, 500) + 3 + 0.01 * NOISE
    result = bodies.fit(POINTS, values, ["sphere"] * 2, sigma=0.01, fixed={"density": 500})
    best = least_squares(
        lambda x: (spheres(true + x[:8].reshape(2, 4), 500) + x[8] - values) / 0.01, np.ones(9), "3-point"
    )
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))[:8].reshape(2, 4)
    order, names = np.argsort([body["easting"] for body in result.bodies]), list(result.bodies[0])[:4]
    found, spread = (
        [[rows[at][name] for name in names] for at in order] for rows in (result.bodies, result.errors)
    )
    assert result.status == Status.OK and result.regional["level"] == pytest.approx(best.x[8], abs=1e-4)
    assert (np.abs(found - true - best.x[:8].reshape(2, 4)) < 0.02 * errors).all()
    np.testing.assert_allclose(spread, errors * max(result.misfit, 1) ** 0.5, rtol=0.01)

    with pytest.warns(JaxinvWarning, match="do not explain the data"):
        poor = bodies.fit(POINTS, values, ["sphere"] * 2, sigma=0.001, fixed={"density": 500})
    assert poor.status == Status.POOR_FIT


@pytest.mark.slow
def test_remanent_dipole():
    place, moment = [5e5 + 100, 7e6 - 200, -300], [2e7, -3e7, 1e7]
    values = bodies.magnetic(POINTS, "dipole", place, moment, field="total", direction=(60, 10)) + NOISE
    result = bodies.fit(POINTS, values, "dipole", inducing=(5e4, 60, 10), remanent=True, regional="plane")
    found, errors = (np.array(list(rows[0].values())) for rows in (result.bodies, result.errors))
    assert (np.abs(found - [*place, *moment]) < 3 * errors).all() and errors[:3].max() < 3


@pytest.mark.slow
def test_dipping_sheet_under_a_profile():
    line = np.linspace(-800, 800, 64)
    points = (0.6 * line, 0.8 * line, 0)
    strike = np.degrees(np.arctan2(0.6, 0.8)) - 90
    values = bodies.gravity(points, "thin_sheet", [60, 80, -90, 300, 50, strike], 4e4) + 0.003 * NOISE[:64]
    result = bodies.fit(points, values, "thin_sheet", sigma=0.003)
    for name, true in {"easting": 60, "upward": -90, "length": 300, "dip": 50, "density": 4e4}.items():
        assert abs(result.bodies[0][name] - true) < 3 * result.errors[0][name] < 0.3 * abs(true)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"depth": 1}}, "no 'depth' to fix"),
        ({"fixed": {"1.radius": 1}, "shapes": ["prism", "vertical_cylinder"]}, "prism has no 'radius'"),
        ({"guess": {"depth": 1}}, "no 'depth' to guess"),
        ({"fixed": {"top": -50, "bottom": -10}}, "bottom exceeds top"),
        ({"field": "total"}, "inducing field"),
        ({"remanent": True}, "magnetic data"),
        ({"sigma": np.ones(3)}, "sigma must be one number"),
        ({"shapes": "thin_sheet", "fixed": {"length": np.inf}}, "is infinite"),
    ],
)
def test_bad_fits_are_named(options, message):
    with pytest.raises(InputError, match=message):
        bodies.fit(POINTS, NOISE, **options)


@pytest.mark.slow
def test_interface_under_a_map():
    x, y = np.meshgrid(*[np.linspace(-2000, 2000, 41)] * 2)

    def relief(x, y):
        return -500 + 150 * np.exp(-((x - 200) ** 2 + y**2) / 600**2)

    prisms = np.stack([x - 50, x + 50, y - 50, y + 50, 0 * x - 500, relief(x, y)], -1)
    points = 1.5 * (POINTS - [[5e5], [7e6], [0]])
    values = bodies.prism_gravity(points, prisms, 400) + 0.005 * NOISE
    result = bodies.fit_interface(points, values, sigma=0.005, contrast=400, level=-500)
    miss = result.upward - relief(result.easting, result.northing)
    assert result.misfit == pytest.approx(1, abs=0.02) and np.abs(miss).max() < 15
    assert (np.abs(miss) < 3 * result.error).all()
    with pytest.raises(SolveError, match="sign and size"):
        bodies.fit_interface(points, values, sigma=0.005, contrast=400, level=-500, ceiling=-500)


def test_tables_of_bodies(tmp_path):
    (path := tmp_path / "a.csv").write_text("x;y;z (km);radius;density (g/cm3)\n1;2;-0,5;100;0,3\n")
    shapes, rows = bodies_in(io.read_bodies(path))
    assert shapes == ["sphere"]
    assert rows == [{"easting": 1, "northing": 2, "upward": -500, "radius": 100, "density": 300}]
    path.write_text("shape,x,y,bottom,top,density\nVertical rod,0,0,-inf,-9999,5\n")
    (row,) = bodies_in(io.read_bodies(path))[1]
    assert row | {"bottom": -np.inf, "top": -9999} == row
    path.write_text("x,y,z,mass\n0,0,-100,1e9\n")
    assert bodies.forward(io.read_bodies(path), (0, 0, 0)).fields["g_z"] == pytest.approx(0.66743)
    path.write_text("x,y,z,Magnetization E (A·m²),magnetization_e_error\n0,0,-100,1e6,5\n")
    assert bodies.forward(io.read_bodies(path), (0, 0, 0), field="b_e").fields["b_e"] == pytest.approx(-100)
    path.write_text("shape,x,y,z\npoint,0,0,-1\ncube,0,0,-1\n")
    with pytest.raises(InputError, match="row 3: there is no shape 'cube'"):
        bodies.forward(io.read_bodies(path), POINTS)


def test_the_reader_knows_the_columns_of_every_shape(tmp_path):
    names = {*PROPERTIES, *(name for shape in SHAPES.values() for name in shape.columns)}
    io.write_csv(tmp_path / "all.csv", {name: [1.0] for name in names})
    assert io.read_bodies(tmp_path / "all.csv").columns.keys() == names


@pytest.mark.slow
def test_commands_fit_a_prism_and_compute_its_field(cli, tmp_path):
    survey, out = SAMPLES / "block-gravity.csv", tmp_path / "fit"
    run = cli("bodies", "fit", survey, "--fix", "density=500", "-o", out)
    assert run.code == 0, run.err
    body = json.loads((out / "summary.json").read_text())["bodies"][0]
    for name, true in zip(
        ("west", "east", "south", "north", "bottom", "top"), (-50, 350, -350, 50, -450, -150)
    ):
        assert abs(body[name] - true) < 3 * body["errors"][name] < 60
    run = cli("bodies", "forward", out / "bodies.csv", "--at", survey, "-o", tmp_path / "field")
    assert run.code == 0, run.err
    difference = (
        pd.read_csv(out / "residuals.csv").predicted - pd.read_csv(tmp_path / "field/predicted.csv").g_z
    )
    assert np.ptp(difference) < 1e-8
    assert all("<img" in (folder / "report.html").read_text() for folder in (out, tmp_path / "field"))


@pytest.mark.slow
def test_command_finds_the_floor_of_a_basin(cli, tmp_path):
    options = ("--shape", "interface", "--contrast", 400, "--level", 0)
    run = cli("bodies", "fit", SAMPLES / "bodies-basin.csv", *options, "-o", tmp_path / "out")
    assert run.code == 0, run.err
    floor = pd.read_csv(tmp_path / "out/interface.csv")
    assert np.abs(floor.upward + 900 * np.exp(-((floor.easting / 2000) ** 2))).max() < 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--fix", "density"), "NAME=VALUE"),
        (("--fix", "2.top=-5"), "from 1 to 1"),
        (("--shape", "interface"), "needs --contrast"),
        (("--shape", "cube"), "no shape 'cube'"),
    ],
)
def test_bad_options_leave_no_output(cli, tmp_path, options, message):
    run = cli("bodies", "fit", SAMPLES / "block-gravity.csv", *options, "-o", tmp_path / "out")
    assert run.code == 2 and message in run.err and not (tmp_path / "out").exists()

"""The readers, and the command."""

import gzip
import json
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxinv import InputError, JaxinvWarning, potential
from jaxinv.io.meshes.triangles import read_mesh
from jaxinv.io.tables.stations import read_stations
from jaxinv.potential import read_gfc

SAMPLES = Path(__file__).parents[2] / "examples/data"
PYRAMID = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1]])
POLYGONS = [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
TRIANGLES = [[0, 3, 2], [0, 2, 1], *POLYGONS[1:]]
HEAD = (
    "gravity_constant 4.9d12\nradius 1738000\nmax_degree 2\n{}\nend_of_head\ngfc 2 1 0 0\ngfc 2 2 1e-6 2D-6\n"
)


@pytest.fixture
def saved(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def ply(form):
    head = (
        f"ply\nformat {form} 1.0\ncomment made up\nelement vertex 5\nproperty float x\nproperty float y\n"
        "property float z\nproperty double gravity\nelement face 5\n"
        "property list uchar int vertex_indices\nend_header\n"
    )
    rows = [("fffd", *point, 9.5 + i) for i, point in enumerate(PYRAMID)]
    rows += [("B" + "i" * len(polygon), len(polygon), *polygon) for polygon in POLYGONS]
    if form == "ascii":
        return (head + "".join(" ".join(map(str, row[1:])) + "\n" for row in rows)).encode()
    return head.encode() + b"".join(struct.pack("<>"["big" in form] + row[0], *row[1:]) for row in rows)


@pytest.mark.parametrize("form", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_ply(saved, form):
    mesh = read_mesh(saved("a.ply.gz", gzip.compress(ply(form))))
    assert np.array_equal(mesh.vertices, PYRAMID) and mesh.faces.tolist() == TRIANGLES
    assert mesh.properties["gravity"].tolist() == [9.5, 10.5, 11.5, 12.5, 13.5]
    with pytest.raises(InputError, match="cut off or damaged at face 4"):
        read_mesh(saved("b.ply", ply(form)[:-3]))


def test_obj_with_slashes_negative_indices_and_continued_lines(saved):
    text = "".join("v {} {} {} 1.0 # corner\r\n".format(*point) for point in PYRAMID)
    text += "vn 0 0 1\nf 1/1/1 4//1 \\\n 3/2 2\nf -5 -4 -1\nf 2 3 5\n\tf\t3 4 5\nf 4 1 5"
    mesh = read_mesh(saved("a.obj", text.encode("utf-16")))
    assert np.array_equal(mesh.vertices, PYRAMID) and mesh.faces.tolist() == TRIANGLES


def test_concave_polygon_keeps_its_outline(saved):
    outline = [(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)]
    mesh = read_mesh(saved("a.obj", "".join(f"v {x} {y} 0\n" for x, y in outline) + "f 1 2 3 4 5 6\n"))
    a, b, c = mesh.vertices[mesh.faces].transpose(1, 0, 2)
    areas = np.cross(b - a, c - a)[:, 2] / 2
    assert (areas > 0).all() and areas.sum() == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [("v 0 0\n", "row 1: a vertex"), ("v 0 0 0\nf 1 2 3\n", "row 2: a face"), ("x,y\n1,2\n", "no vertices")],
)
def test_bad_obj(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_mesh(saved("a.obj", text))


def test_gfc_unnormalized_with_fortran_exponents(saved):
    model = read_gfc(saved("a.gfc", HEAD.format("norm unnormalized") + "gfc 2 0 -1e-3 0\n"))
    assert (model.gm, model.radius, model.coefficients[0, 0, 0]) == (4.9e12, 1738000, 1)
    assert model.coefficients[0, 2, 0] == pytest.approx(-1e-3 / 5**0.5)
    assert model.coefficients[1, 2, 2] == pytest.approx(2e-6 / (5 / 12) ** 0.5)


def test_gfc_at_an_epoch(saved):
    first = saved(
        "a.gfc",
        HEAD.format("") + "gfct 2 0 1e-3 0 0 0 20050101\ntrnd 2 0 1e-5 0 0 0\nacos 2 0 1e-6 0 0 0 1.0\n",
    )
    assert read_gfc(first, epoch=2007.5).coefficients[0, 2, 0] == pytest.approx(1e-3 + 2.5e-5 - 1e-6)
    with pytest.warns(JaxinvWarning, match="varies in time"):
        assert read_gfc(first).coefficients[0, 2, 0] == 1e-3
    spans = (
        "gfct 2 0 1e-3 0 0 0 20000101.0000 20050101.0000\ngfct 2 0 2e-3 0 0 0 20050101.0000 20100101.0000\n"
    )
    second = saved(
        "b.gfc", HEAD.format("format icgem2.0") + spans + "trnd 2 0 1e-5 0 0 0 20050101.0000 20100101.0000\n"
    )
    assert read_gfc(second, epoch=2007).coefficients[0, 2, 0] == pytest.approx(2.02e-3)
    for epoch, message in ((None, "give an epoch"), (2020, "does not cover")):
        with pytest.raises(InputError, match=message):
            read_gfc(second, epoch=epoch)


@pytest.mark.parametrize(
    ("line", "message"),
    [("gfc 2 0 -4.8", "row 8"), ("gfc 2 0 x 0", "row 8"), ("gfc 2 3 0 0", "order"), ("gfc 2 2 0 0", "twice")],
)
def test_bad_gfc(saved, line, message):
    with pytest.raises(InputError, match=message):
        read_gfc(saved("a.gfc", HEAD.format("") + line))


def test_tables_of_stations(saved):
    geodetic = saved("a.csv", "lat,lon,height_km,g (mGal)\n0,90,1,978000\n90,0,0,983000\n")
    stations = read_stations(geodetic, ellipsoid=(1000, 0.1))
    np.testing.assert_allclose(stations.points, [[0, 2000, 0], [0, 0, 900]], atol=1e-9)
    np.testing.assert_allclose(stations.gravity, [9.78, 9.83])
    with pytest.raises(InputError, match="needs an ellipsoid, as in ellipsoid='WGS84'"):
        read_stations(str(geodetic))
    bare = read_stations(saved("b.txt", "1 2 3 980\n4 5 6 981\n"), length_unit="km", gravity_unit="Gal")
    np.testing.assert_allclose(np.c_[bare.points, bare.gravity][0], [1000, 2000, 3000, 9.8])


def test_rows_find_their_vertices_by_position(saved):
    rows = "".join("{},{},{},{}\n".format(*PYRAMID[i], i + 1) for i in (3, 1, 4, 0, 2))
    mesh = saved("a.ply", ply("ascii"))
    assert read_stations(saved("a.csv", "x,y,z,g\n" + rows), mesh=mesh).gravity.tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(InputError, match="does not match"):
        read_stations(saved("b.csv", "x_km,y_km,z_km,g\n" + rows), mesh=mesh)


def test_gravity_in_a_mesh(saved):
    path = saved("a.ply", ply("ascii"))
    stations = read_stations(path, length_unit="km", gravity_unit="Gal")
    assert np.array_equal(stations.points, 1000 * PYRAMID) and stations.gravity[0] == pytest.approx(0.095)
    assert "gravity=<5>, faces=<6×3>" in repr(stations) and "faces=<6×3>" in repr(read_mesh(path))
    for options, message in (
        ({"value": "weight"}, "Name one of gravity with value"),
        ({"length_unit": "mGal"}, "length_unit='mGal' is not a unit of length"),
        ({"mesh": path}, "mesh goes with a table"),
        ({"lattitude": "lat"}, "'latitude'"),
    ):
        with pytest.raises(InputError, match=message):
            read_stations(path, **options)


def assert_written(result, folder):
    table = pd.read_csv(folder / "potential.csv")
    pd.testing.assert_frame_equal(result.table(), table, rtol=1e-9, atol=1e-9)
    summary, written = result.summary, json.loads((folder / "summary.json").read_text())
    assert summary["choices"] | {"method": "auto"} == written["choices"] and summary.keys() <= written.keys()
    assert (summary["gm"], summary["steps"]) == (written["gm"], written["steps"])
    assert list(result.warnings) == written["warnings"] == []


@pytest.mark.slow
def test_command_on_a_mesh(cli, saved, tmp_path):
    arguments = ("potential", SAMPLES / "asteroid.csv", "--mesh", SAMPLES / "asteroid.obj", "--period", 6)
    run = cli(*arguments, "--gm", 1000, "--at", saved("at.csv", "x,y,z\n0,0,1e6\n"), "-o", tmp_path / "out")
    assert run.code == 0, run.err
    assert json.loads((tmp_path / "out/summary.json").read_text())["gm"] == pytest.approx(1100, rel=0.01)
    assert pd.read_csv(tmp_path / "out/predicted.csv").potential_m2_s2[0] == pytest.approx(1.1e-3, rel=0.01)
    assert (tmp_path / "out/report.html").read_text().count("<img") == 2
    stations = read_stations(SAMPLES / "asteroid.csv", mesh=SAMPLES / "asteroid.obj")
    assert_written(potential.recover(stations, gm=1000, period=6), tmp_path / "out")
    for extra, message in (((), "Give --gm"), (("--gm", 1100, "--length-unit", "km"), "units do not agree")):
        run = cli(*arguments, *extra, "-o", tmp_path / "bad")
        assert run.code == 2 and message in run.err and not (tmp_path / "bad").exists()


@pytest.mark.slow
def test_command_closes_the_loop_on_a_model(cli, tmp_path):
    run = cli("potential", SAMPLES / "planet.gfc", "--no-report", "-o", tmp_path / "out")
    assert run.code == 0, run.err
    table = pd.read_csv(tmp_path / "out/potential.csv")
    assert table.height_anomaly_m.std() > 10 and table.height_error_m.abs().max() < 1e-4
    result = potential.recover(read_gfc(SAMPLES / "planet.gfc"))
    assert_written(result, tmp_path / "out")
    result.save(tmp_path / "a.nc")
    assert_written(potential.load(tmp_path / "a.nc"), tmp_path / "out")


@pytest.mark.parametrize("flag", ["--length-unit", "--gravity-unit"])
def test_an_unknown_unit_is_refused_with_a_model(cli, tmp_path, flag):
    run = cli("potential", SAMPLES / "planet.gfc", flag, "parsnip", "-o", tmp_path / "out")
    assert run.code == 2 and "'parsnip'" in run.err and not (tmp_path / "out").exists()


def test_a_column_by_its_number(saved):
    assert read_stations(saved("a.csv", "x,y,z,a,b\n1,2,3,4,5\n"), value=5).gravity == pytest.approx([5])

"""Vector inversions of remanent blocks and of a field survey."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxinv import InputError, JaxinvWarning, bodies, io, volume
from jaxinv.volume.operators import _matrix
from jaxinv.volume.solvers import _covariance
from tests.volume import models
from tests.volume.test_invert import BLOCK, MESH, POINTS, distance

INDUCING = models.INDUCING


def invert(vector, inducing=INDUCING, seed=0, **options):
    data = models.remanent(POINTS, BLOCK, vector, inducing, 0.01, np.random.default_rng(seed))
    return volume.invert(**data | {"mesh": MESH, "vector": True} | options)


@pytest.fixture(scope="module")
def result():
    return invert(models.unit(-40, 120), errors=True)


@pytest.mark.parametrize("inducing", [INDUCING, (25_000, -15, -20)])
@pytest.mark.main
def test_random_directions_are_found(inducing):
    for seed, vector in enumerate(np.random.default_rng(5).normal(size=(5, 3))):
        found = invert(vector := vector / np.linalg.norm(vector), inducing, seed)
        assert models.angle(found.direction, vector) < 10
        assert np.hypot(*(models.centre(found)[:2] - [120, -110])) < 100


def test_the_vectors_give_the_predicted_field(result):
    vectors = tuple(result.magnetization.reshape(3, -1))
    field = bodies.prism_magnetic(POINTS, MESH.prisms, vectors, field="total", direction=INDUCING[1:])
    np.testing.assert_allclose(result.predicted, field + result.regional["level"], atol=0.01)
    assert result.misfit == pytest.approx(1, abs=0.02)
    induced = np.linalg.norm(bodies.magnetize(1.0, inducing=INDUCING))
    np.testing.assert_allclose(result.model * induced, np.linalg.norm(result.magnetization, axis=0))


def test_the_fft_operator_gives_the_same_model(result):
    assert distance(invert(models.unit(-40, 120), method="fft").magnetization, result.magnetization) < 0.03


def test_remanence_is_what_no_susceptibility_induces(result):
    main, across = models.unit(*INDUCING[1:]), models.unit(0, 100)
    for given, expected in (main + 2 * across, 2 * across), (-main, -main):
        uniform = np.broadcast_to(given.reshape(3, 1, 1, 1), result.magnetization.shape)
        assert dataclasses.replace(result, magnetization=uniform).remanence[:, 0, 0, 0] == pytest.approx(
            expected, abs=1e-6
        )
    assert result.summary["remanent_share"] > 0.9 and invert(main).summary["remanent_share"] < 0.15


def test_a_stored_model_keeps_its_vectors_and_errors(result, tmp_path):
    result.save(tmp_path / "model.nc")
    loaded = volume.load(tmp_path / "model.nc")
    assert loaded.to_xarray().identical(result.to_xarray()) and loaded.notes == result.notes
    assert loaded.direction == result.direction and loaded.total_error is None


def test_unlike_sources_are_warned_of():
    blocks, vectors = (
        [[-550, -300, -150, 150, -300, -100], [300, 550, -150, 150, -300, -100]],
        (0, 0, np.array([3, -3])),
    )
    values = bodies.prism_magnetic(POINTS, blocks, vectors, field="total", direction=INDUCING[1:])
    with pytest.warns(JaxinvWarning, match="One direction of magnetization explains only"):
        invert(np.ones(3), values=values, sigma=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inducing": None}, "needs magnetic data"),
        ({"lower": 0}, "takes no lower"),
        ({"reference": 0.1}, "no reference"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        volume.invert(
            POINTS, POINTS[0], **{"sigma": 1, "mesh": MESH, "inducing": INDUCING, "vector": True} | options
        )


def test_the_command_gives_the_declination_from_true_north(cli, tmp_path):
    place = np.array([[260_000], [7_600_000], [0]])  # where grid north is 5° west of true north
    path, mesh = tmp_path / "survey.csv", volume.Mesh(*(edges + at for edges, at in zip(MESH.edges, place)))
    table = dict(zip(("easting", "northing", "height"), POINTS + place))
    pd.DataFrame(table | {"anomaly_nT": POINTS[0]}).to_csv(path, index=False)
    turn = io.read_survey(path, crs="EPSG:32633").convergence
    data = models.remanent(
        POINTS, BLOCK, models.unit(10, 70 - turn), (50_000, 60, 10 - turn), 0.002, np.random.default_rng(0)
    )
    pd.DataFrame(table | {"anomaly_nT": data["values"]}).to_csv(path, index=False)
    dataclasses.replace(invert(np.ones(3)), mesh=mesh).write_ubc(tmp_path / "ubc")
    options = (
        "--inducing",
        *INDUCING,
        "--crs",
        "EPSG:32633",
        "--error",
        data["sigma"],
        "--mesh",
        tmp_path / "ubc/mesh.msh",
    )
    run = cli("volume", path, "--vector", *options, "-o", out := tmp_path / "out")
    direction = json.loads((out / "summary.json").read_text())["direction"]
    assert run.code == 0 and abs(turn) > 5 and direction["declination"] == pytest.approx(70, abs=2.5)
    assert (
        "Remanence" in (out / "report.html").read_text() and "remanence_u" in (out / "model.vtr").read_text()
    )


@pytest.mark.slow
def test_montes_claros_has_the_published_direction(data: Path):
    table = pd.read_csv(data / "magnetic/montes-claros.csv")
    points = table.y.values, table.x.values, -table.z.values
    options = {"inducing": (23_500, -19.5, -18.5), "topography": (*points[:2], points[2] - 100), "cell": 500}
    found = volume.invert(points, table.tfa_40.values, sigma=80, vector=True, **options)
    assert models.angle(found.direction, models.unit(-45.5, 38.4)) < 15


def test_the_form_for_accelerators_gives_the_same_model(result, monkeypatch):
    for module in _matrix, _covariance:
        monkeypatch.setattr(module, "on_one_cpu", lambda: False)
    assert distance(invert(models.unit(-40, 120)).magnetization, result.magnetization) < 1e-3


def test_a_vector_model_that_was_stored_earlier_opens_whole():
    stored = volume.load(Path(__file__).parent / "stored/vectors-and-errors.nc")
    points, vectors = stored.data.coordinates, tuple(stored.magnetization.reshape(3, -1))
    field = bodies.prism_magnetic(points, stored.mesh.prisms, vectors, field="total", direction=INDUCING[1:])
    np.testing.assert_allclose(stored.predicted, field + stored.regional["level"], atol=0.01)
    assert stored.regional["level"] > 400 and stored.standard_error.min() > 0 and len(stored.notes) == 3

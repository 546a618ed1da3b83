"""What every public function gets from its decorator: its precision, its warnings and its check for NaN."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxinv import InputError, JaxinvWarning, Status, io
from jaxinv.core import checks
from jaxinv.core.errors import argument, warn
from jaxinv.core.precision import convenient, traceable
from jaxinv.core.pytrees import pytree
from jaxinv.core.results import details_of, labelled

DATA = 1 + 1e-12 * np.arange(3)  # float32 would round these to 1


@traceable
def scaled(data, factor):
    return jnp.asarray(np.asarray(data) if isinstance(data, pd.Series) else data) * factor


@pytree
class Outcome:
    x: jax.Array
    status: jax.Array
    trail: jax.Array | None = None
    _gaps = ("trail",)


@pytest.mark.parametrize("data", [DATA, DATA.tolist(), pd.Series(DATA)], ids=["array", "list", "series"])
@pytest.mark.parametrize("factor", [lambda: jnp.float32(2), lambda: jnp.array([2.0]), lambda: jnp.array(2)])
def test_one_jax_number_leaves_numpy_data_in_float64(data, factor):
    result = scaled(data, factor())
    assert isinstance(result, np.ndarray) and (result == 2 * DATA).all()


def test_jax_data_keep_their_precision():
    assert scaled(jnp.ones(3), np.float64(2)).dtype == np.float32
    assert isinstance(scaled(jnp.float32(1), 2.0), jax.Array)


def test_a_traced_number_is_widened_or_else_warned_of():
    with jax.enable_x64(True):
        assert (np.asarray(jax.jit(lambda factor: scaled(DATA, factor))(jnp.float32(2))) == 2 * DATA).all()
    with pytest.warns(JaxinvWarning, match="float64 data in float32"):
        jax.grad(lambda factor: scaled(DATA, factor).sum())(2.0)


def test_nan_and_failures_are_warned_of_at_the_callers_line():
    with pytest.warns(JaxinvWarning, match="scaled returned NaN") as caught:
        scaled(DATA, np.nan)
    assert caught[0].filename == __file__
    with pytest.warns(
        JaxinvWarning, match=r"1 of 2 problems \(first: 1\): the matrix is numerically singular"
    ):
        convenient(lambda: Outcome(DATA, np.array([Status.OK, Status.SINGULAR])))()


def test_the_general_warning_yields_to_a_named_cause_and_to_padding():
    @convenient
    def explained():
        result = scaled(DATA, np.nan)
        warn("The cause.")
        return result

    with warnings.catch_warnings(record=True, action="always") as caught:
        explained()
        convenient(lambda: Outcome(DATA, np.array(0), np.full(2, np.nan)))()
        jax.jit(scaled)(jnp.ones(3), jnp.nan)
    assert [str(warning.message) for warning in caught] == ["The cause."]


def test_the_repr_is_short_for_any_leaves():
    one = Outcome(np.zeros((1000, 3)), np.array(4))
    assert repr(one) == "Outcome(x=<1000×3>, status=NO_ROOT)"
    assert "status=2 of 3 OK" in repr(dataclasses.replace(one, status=jnp.array([0, 1, 0])))
    seen = []
    jax.eval_shape(lambda x: seen.append(repr(x)), one)
    assert "Tracer" in seen[0] and "Outcome(" in repr(jax.eval_shape(lambda x: x, one))


def test_labelled_arrays_survive_netcdf(tmp_path):
    import xarray as xr

    facts = {"flag": True, "none": None, "names": ["α"], "nested": {"a": 1.5}}
    dataset = labelled(
        {"z": ("z", DATA, "m"), "x": ("z", np.ones((2, 3)), ""), "gone": ("z", None, "")}, ["z"], **facts
    )
    io.write_netcdf(tmp_path / "a.nc", dataset)
    stored = xr.load_dataset(tmp_path / "a.nc")
    assert stored.x.dims == ("batch", "z") and stored.z.units == "m" and details_of(stored) == facts


def test_messages_name_an_argument_in_python_and_a_flag_in_a_command(tmp_path):
    def spelled():
        return argument("max_distance"), argument("--crs", "local"), argument("force", True)

    assert spelled() == ("max_distance", "crs='local'", "force=True")
    with io.job(tmp_path / "out", "test"):
        assert spelled() == ("--max-distance", "--crs local", "--force")


@pytest.mark.parametrize(
    ("east", "north", "relief", "outcome"),
    [
        ((26, 32), (-27, -23), 1500, "error"),
        ((12, 33), (-35, -17), 2500, "error"),
        ((140.5, 140.8), (-22.2, -21.8), 0, "warning"),
        ((0, 20), (0, 10), 1, "silence"),
        ((5e5, 5.1e5), (7e6, 7.1e6), 300, "silence"),
        ((0, 0), (0, 0), 500, "silence"),
    ],
)
def test_degrees_are_told_from_metres(east, north, relief, outcome):
    rng = np.random.default_rng(0)
    points = rng.uniform(*east, 50), rng.uniform(*north, 50), rng.uniform(0, relief, 50)
    with warnings.catch_warnings(action="error"):
        try:
            found = checks.check_metres(points, "") or "silence"
        except (InputError, JaxinvWarning) as raised:
            found = "error" if isinstance(raised, InputError) else "warning"
    assert found == outcome


def test_columns_named_as_degrees_are_refused():
    table = pd.DataFrame({"longitude": [0.0, 20, 5], "latitude": [0.0, 3, 10]})
    with pytest.raises(InputError, match="longitudes and latitudes"):
        checks.check_metres((table.longitude, table.latitude, 0), "")


def test_one_jax_number_leaves_a_numpy_number_in_float64():
    assert scaled(DATA[1], jnp.float32(2)) == 2 * DATA[1]

"""On real surveys, Python gives what the command gives."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxinv import fields, io


@pytest.mark.slow
@pytest.mark.parametrize("file", ["gravity/bushveld-gravity-2021.csv", "magnetic/osborne-magnetic.csv.xz"])
def test_the_command_and_python_agree(file, data, cli, tmp_path):
    run = cli("fit", data / file, "-o", tmp_path / "out")
    assert run.code == 0, run.err
    model = fields.fit(io.read_survey(data / file))
    grid = model.grid()
    for name in ("field", "std"):
        np.testing.assert_array_equal(io.read_grid(tmp_path / "out/grid.nc", variable=name), grid[name])
    written = pd.read_csv(tmp_path / "out/residuals.csv", float_precision="round_trip")
    np.testing.assert_array_equal(written.residual, model.tables()["residuals"]["residual"])
    np.testing.assert_allclose(
        written.residual, model.residuals().residual, atol=1e-5
    )  # the table is rounded
    said = json.loads((tmp_path / "out/summary.json").read_bytes())["warnings"]
    assert [text.replace("--keep-suspects", "keep_suspects=True") for text in said] == list(model.warnings)
    assert fields.load(tmp_path / "out/model.nc").to_xarray().equals(model.to_xarray())

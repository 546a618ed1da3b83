"""The side files of a grid are no jobs of their own, and a change in one runs its job again."""

import json

import numpy as np
import rasterio


def test_a_changed_world_file_runs_the_job_again(cli, tmp_path):
    (grids := tmp_path / "grids").mkdir()
    with rasterio.open(grids / "a.tif", "w", "GTiff", 16, 16, 1, dtype="float64") as file:
        file.write(np.tile(np.arange(16.0), (16, 1)), 1)
    for step in (100, 50):
        (grids / "a.tfw").write_text(f"{step}\n0\n0\n-{step}\n5000\n9000\n")
        flags = ["--command", "transform", "--quantity", "d_east", "--no-report"]
        result = cli("batch", grids, "-o", tmp_path / "out", *flags)
        assert result.code == 0, result.err
        (summary,) = (tmp_path / "out").glob("*/summary.json")
        assert np.isclose(json.loads(summary.read_text())["quantities"]["d_east"]["max"], 1 / step)

"""Stored results come back whole, or are refused."""

import numpy as np
import pytest

from jaxinv import InputError
from jaxinv.core.results import labelled
from jaxinv.io.netcdf import open_result, save_result

VALUES = np.r_[np.nan, np.random.default_rng(0).random(4000)]
DATASET = labelled(
    {"x": ("n", VALUES, "m"), "good": ("n", VALUES > 0.5, ""), "one": ("", 3, "")}, note="α" * 500
)


def opened(path, kind="toy", version=1):
    with open_result(path, kind, version) as dataset:
        return dataset


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    save_result(tmp_path / "a.nc", DATASET, "toy", 1)
    assert opened(tmp_path).equals(DATASET)
    whole, refused = (tmp_path / "a.nc").read_bytes(), 0
    for at in range(len(whole) // 4, len(whole) - 64, len(whole) // 20):
        (tmp_path / "a.nc").write_bytes(whole[:at] + bytes(64) + whole[at + 64 :])
        try:
            assert opened(tmp_path).equals(DATASET)
        except InputError as error:
            refused += "damaged" in str(error)
    assert refused >= 12


def test_other_files_are_named(tmp_path):
    save_result(tmp_path / "a.nc", DATASET, "toy", 2)
    DATASET.to_netcdf(tmp_path / "plain.nc")
    for name, kind, message in (
        ("a.nc", "toy", "version 2 is newer than 1"),
        ("a.nc", "model", "not a jaxinv model, but a jaxinv toy"),
        ("plain.nc", "toy", "the method save"),
    ):
        with pytest.raises(InputError, match=message):
            opened(tmp_path / name, kind)

"""CSV written column by column, against `repr` and against the same written cell by cell."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxinv import io
from jaxinv.io.tables import digits, writing

seeded = settings(max_examples=200, deadline=None, derandomize=True, database=None)
short = st.builds(lambda m, e: float(f"{m}e{e}"), st.integers(-(10**16), 10**16), st.integers(-20, 2))


def spelled(words):
    return np.stack(words).T.tobytes().replace(b"\xff", b"").decode().split(",")[1:]


@seeded
@given(st.lists(short | st.floats(), min_size=1, max_size=20))
def test_floats_are_spelled_as_by_repr(values):
    assert spelled(digits.floats(np.array(values))) == ["" if x != x else repr(x) for x in values]


@pytest.mark.parametrize("decimals", range(18))
def test_rounded_floats_of_every_size_and_their_neighbours(decimals):
    rng = np.random.default_rng(decimals)
    values = np.round(rng.normal(size=2000) * 10 ** rng.uniform(-6, 17 - decimals, 2000), decimals)
    powers = 10.0 ** np.arange(-6, 18)
    values = np.r_[values, np.nextafter(values[:50], np.inf), powers, powers - 10.0**-decimals, 0.0, -0.0]
    assert spelled(digits.floats(values)) == list(map(repr, values.tolist()))


@seeded
@given(st.data(), st.sampled_from(["i1", "u1", "i4", "i8", "u8"]))
def test_integers_are_spelled_as_by_repr(data, kind):
    values = data.draw(st.lists(st.integers(np.iinfo(kind).min, np.iinfo(kind).max), min_size=1, max_size=9))
    assert spelled(digits.integers(np.array(values, kind))) == list(map(repr, values))


@pytest.mark.parametrize("longest", [5, 5000])
def test_a_long_table_is_written_as_short_ones_are(tmp_path, monkeypatch, longest):
    rng = np.random.default_rng(0)

    def drawn(*cells):
        return np.array(cells, object)[rng.integers(len(cells), size=2500)]

    texts = drawn(
        "=1+1", "-3", " @a", 'a"b', "a,b", "a\nb", "ÿ\udcffЖ", "a\0b", "a\0c", "", "x" * longest, None
    )
    frame = pd.DataFrame(
        {
            "text": pd.Series(texts, dtype=object),
            "mixed": drawn(1, 1.0, True, "1", None, np.nan, 0.0, -0.0),
            "string": pd.array(drawn("a", "+b", None), "string"),
            "category": pd.Categorical(drawn("a", "=b", None)),
            "nullable": pd.array(drawn(1, -2, None), "Int64"),
            "single": drawn(0.1, np.nan, 1e20).astype(np.float32),
            "flag": drawn(True, False).astype(bool),
            "value": drawn(367.0, 1e-5, np.nan, -np.inf, 0.1 + 0.2, -12.25).astype(float),
            "row": np.arange(2500),
        }
    )
    monkeypatch.setattr(writing, "_BLOCK_ROWS", 1100)
    io.write_csv(tmp_path / "columns.csv", frame)
    monkeypatch.setattr(writing, "_FEW_ROWS", 10**9)
    io.write_csv(tmp_path / "cells.csv", frame)
    assert (tmp_path / "columns.csv").read_bytes() == (tmp_path / "cells.csv").read_bytes()

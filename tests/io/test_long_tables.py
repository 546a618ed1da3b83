"""A long table is read in pieces of bytes. It must give what the same table gives line by line."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxinv import InputError, io
from jaxinv.io.tables import body, lines, rows
from jaxinv.io.tables.table import parse_table

ODD_LINES = [
    "",
    "  ",
    "# note",
    "/ 1,2,3,4",
    "Line 20",
    "Tie 7",
    "----",
    ",,,",
    "1,2",
    "Total,1,2,3",
    "end",
    "Ж",
]
ODD_LINES += ["1,2,3,4,5", "1,2,3,4,,", '1,2,3,"a', 'b"', "# 5'3\"", "+1,2,3,4", "#N/A,2,3,4", "HEADER"]
ODD_CELLS = ["", "*", "NaN", "n/a", "-0", "0.5", "1e3", "1D3", "True", "x", " 7 ", '"7"', '"a,b"', "1,5", "é"]
ODD_CELLS += ["-99999", "9" * 19, "9" * 25, "inf", "infinity", "5 # remark", "5!", "\u00a07", "1_0"]


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    mark = draw(st.sampled_from([",", ",", ";", "\t", " ", ", "]))
    label = draw(st.sampled_from(["{}", "{}", "L{}", "line{}", '"{}"', "  -{}"]))
    count = draw(st.sampled_from([1, 30, 201, 330]))
    cells = [
        [label.format(at // 40), f"{rng.normal():.3f}", str(rng.integers(-2, 3)), f"{rng.uniform(1, 9):.2f}"]
        for at in range(count)
    ]
    places = st.integers(0, count - 1)
    for row, column, cell in draw(
        st.lists(st.tuples(places, st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=3)
    ):
        cells[row][column] = cell
    text = [mark.join(row) for row in cells]
    for row, line in draw(
        st.lists(st.tuples(places | st.just(count), st.sampled_from(ODD_LINES)), max_size=3)
    ):
        text.insert(row, line)
    head = draw(
        st.sampled_from(["HEADER\n", "", "2024 survey\nHEADER\n-,m,m,nT\n", "# HEADER\n", "sep=,\nHEADER\n"])
    )
    whole = (head + "\n".join(text) + "\n").replace("HEADER", mark.join(["id", "x", "y", "tmi"]))
    return whole[: len(whole) - draw(st.sampled_from([0, 0, 1, 2, 7]))].encode()


def attempt(action, *arguments):
    try:
        return action(*arguments)
    except InputError as error:
        return str(error)


def everything(content):
    """All that can be learnt of a table, with its warnings and errors, as text, in which NaN equals NaN."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = table = attempt(parse_table, content, "t")
        if not isinstance(table, str):
            found = [table.names, table.rows.tolist(), table.dropped, table.comments, table.labels]
            found.append(table.frame().to_dict("split"))
            for at in range(len(table.names)):
                found += [table.is_numeric(at), attempt(lambda at: (table.numbers(at) + 0.0).tolist(), at)]
                found += [table.text(at).tolist(), table.identifiers(at, table.rows % 7 > 0).tolist()]
    return repr(found), [str(warning.message) for warning in caught]


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(tables())
def test_pieces_give_what_single_lines_give(content):
    expected = everything(content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "LONG_TEXT", 0)
        patch.setattr(lines, "PIECE_BYTES", 500)
        patch.setattr(body, "PIECE_CELLS", 0)
        patch.setattr(body, "LEAST_PIECE_ROWS", 120)
        assert everything(content) == expected


def test_a_piece_of_whole_numbers_among_fractions_keeps_the_sign_of_zero(monkeypatch):
    monkeypatch.setattr(body, "PIECE_CELLS", 0)
    monkeypatch.setattr(body, "LEAST_PIECE_ROWS", 2)
    values = parse_table(b"x,y\n1,-0\n2,3\n3,0.5\n4,-0\n5,0\n", "t").numbers("y")
    assert repr(values.tolist()) == "[-0.0, 3.0, 0.5, -0.0, 0.0]"


def test_a_long_survey_is_not_split_line_by_line(tmp_path, monkeypatch):
    index = np.arange(200_000)
    east, north = 4e5 + index % 500 * 7.25, 7e6 + index // 500 * 50.5
    values = np.round(np.random.default_rng(0).normal(size=index.size) * 100, 3)
    labels = np.array([f"L{line}" for line in range(400)], object)[index // 500]
    columns = {
        "line": labels,
        "easting": east,
        "northing": north,
        "height": east * 0 + 300.5,
        "tmi_nt": values,
    }
    io.write_csv(tmp_path / "a.csv", columns)
    careful, counts = rows.Splitter._split_each, []

    def counted(self, source, *arguments, **options):
        counts.append(len(source))
        return careful(self, source, *arguments, **options)

    monkeypatch.setattr(rows.Splitter, "_split_each", counted)
    read = io.read_survey
    tracemalloc.start()
    try:
        survey, peak = read(tmp_path / "a.csv"), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert counts == [200] and peak < 4.5 * (tmp_path / "a.csv").stat().st_size
    np.testing.assert_array_equal([*survey.coordinates[:2], survey.values], [east, north, values])
    assert survey.lines.tolist() == labels.tolist() and survey.rows[-1] == 200_001

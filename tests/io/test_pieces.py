"""Surveys that are too long for memory."""

import gzip

import numpy as np
import pytest

from jaxinv import InputError, JaxinvWarning, io
from jaxinv.io.surveys import survey as reader

LINES, READINGS = 30, 4000  # about three pieces of a megabyte
LINE, PLACE = np.divmod(np.arange(LINES * READINGS), READINGS)
EAST, NORTH = 500_000 + 100.0 * LINE, 7_000_000 + 0.5 * PLACE
VALUES = np.round(50 * np.sin(NORTH / 300) + LINE, 3)


@pytest.fixture
def little_memory(monkeypatch):
    """Room for 48,000 readings, so that tens are averaged."""
    monkeypatch.setattr(reader, "_FEW_ROWS", 1000)
    monkeypatch.setenv("JAXINV_MEMORY_GB", str(48_050 * reader._BYTES / 1e9))


def rows(separator=","):
    return [separator.join(map(str, row)) for row in zip(EAST, NORTH, 80 + LINE, VALUES)]


def csv():
    return ["easting,northing,height,tmi,line", *(f"{row},{line}" for row, line in zip(rows(), LINE))]


def geosoft():
    body = [f"Line {line}\n" * (not place) + row for row, line, place in zip(rows(" "), LINE, PLACE)]
    return ["/ easting northing height tmi", *body]


def read(path, lines, end="\n"):
    content = "\n".join([*lines, ""]).replace("\n", end).encode()
    path.write_bytes(gzip.compress(content, 1) if path.suffix == ".gz" else content)
    with pytest.warns(JaxinvWarning) as caught:
        return io.read_survey(path), " ".join(str(each.message) for each in caught), content.split(b"\n")


@pytest.mark.parametrize(
    ("name", "lines", "end"), [("a.csv", csv, "\n"), ("a.csv.gz", csv, "\r\n"), ("a.xyz", geosoft, "\r\n")]
)
def test_each_station_is_the_mean_of_the_rows_that_it_names(tmp_path, little_memory, name, lines, end):
    survey, said, content = read(tmp_path / name, lines(), end)
    assert "Each 10 successive readings" in said and survey.unit == "nT"
    assert 0 <= survey.values.size - LINE.size / 10 < 10
    first = np.array([content[row - 1].replace(b",", b" ").split()[:2] for row in survey.rows], float)
    starts = np.rint((first[:, 0] - EAST[0]) / 100 * READINGS + (first[:, 1] - NORTH[0]) / 0.5).astype(int)
    counts = np.diff(starts, append=LINE.size)
    assert starts[0] == 0 and counts.min() > 0 and counts.max() == 10
    for found, given in zip((*survey.coordinates, survey.values), (EAST, NORTH, 80 + LINE, VALUES)):
        np.testing.assert_allclose(found, np.add.reduceat(given, starts) / counts, atol=1e-6, rtol=0)
    np.testing.assert_array_equal(survey.lines, LINE[starts])


@pytest.mark.parametrize("last", ["2019-05-22", "unknown"])
def test_dates_are_kept_if_every_piece_has_them(tmp_path, little_memory, last):
    days = ["date", *np.where(LINE < 25, "2019-05-21", last)]
    survey = read(tmp_path / "a.csv", [f"{row},{day}" for row, day in zip(csv(), days)])[0]
    found = (
        None if survey.times is None else np.unique(survey.times.astype("datetime64[D]")).astype(str).tolist()
    )
    assert found == (None if last == "unknown" else ["2019-05-21", last]) and survey.lines[-1] == LINES - 1


def test_faults_late_in_the_file_are_named_by_their_own_row(tmp_path, little_memory):
    lines = csv()
    lines[100_000] = "502400,7001999.5,104,*,24"
    survey, said, _ = read(tmp_path / "a.csv", lines)
    assert "first: row 100001" in said and survey.dropped == {"missing tmi": 1}
    lines = csv()
    lines[110_000] = "502700,7000999.5"
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match="row 110001: 2 cell"):
        io.read_survey(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "order", [np.random.default_rng(0).permutation(LINE.size), np.argsort(PLACE, stable=True)]
)
def test_rows_that_do_not_follow_their_lines_are_refused(tmp_path, little_memory, order):
    header, *body = csv()
    (tmp_path / "a.csv").write_text("\n".join([header, *np.array(body)[order], ""]))
    with pytest.raises(InputError, match="GB of memory.*along each line"):
        io.read_survey(tmp_path / "a.csv")


def test_degrees_share_one_map(tmp_path, little_memory):
    """The pieces lie in two zones of UTM."""
    longitude, latitude = 137.985 + 0.001 * LINE, -22 + 5e-6 * PLACE
    body = [f"{a:.3f},{b:.6f},80,{value},0.5" for a, b, value in zip(longitude, latitude, VALUES)]
    survey, _, _ = read(tmp_path / "a.csv", ["longitude,latitude,height,tmi,sigma", *body])
    assert np.ptp(survey.coordinates[0]) == pytest.approx(0.029 * 111_320 * np.cos(np.radians(22)), rel=0.03)
    assert np.median(survey.sigma) == pytest.approx(0.5 / 10**0.5)

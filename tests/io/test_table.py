import bz2
import contextlib
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxinv import InputError, JaxinvWarning
from jaxinv.io import text
from jaxinv.io.surveys.survey import read_survey
from jaxinv.io.tables import layout, pieces
from jaxinv.io.tables.table import Column, parse_table, read_table

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")


def table(content):
    return parse_table(content.encode() if isinstance(content, str) else content, "t")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name.replace("_", "."), data)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.txt"


NUMBERS = st.floats(-900, 1e7).filter(lambda x: x == 0 or abs(x) > 1e-200)
PACKERS = [bytes, gzip.compress, lzma.compress, bz2.compress, lambda data: zipped(a_csv=data)]


@settings(max_examples=150)
@given(st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=2, max_size=8), st.data())
def test_every_form_gives_the_same_numbers(path, rows, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1251", "cp1252")
    delimiter = pick(",", ";", "\t", " ", "   ", ", ", "|")
    quote = pick("", '"')
    comma = pick(False, True) and (bool(quote) or "," not in delimiter)
    spell = pick(repr, "{:.17e}".format, lambda x: f"{x:.17E}".replace("E", "D"))
    minus = pick("-", "\u2212") if encoding.startswith("utf") else "-"
    rows = [(0.5, 1.25, -2.0), *rows]
    third = "Высота" if encoding == "cp1251" else "Höhe"
    lines = [*pick([], ["Survey of 1904, part 2"], ["# a; b, c", "", "Title"]), None, *pick([], [""])]
    lines[lines.index(None)] = delimiter.join(
        quote + pick(str, str.upper)(n) + quote for n in ("x", "y", third)
    )
    lines += pick([], [delimiter.join(["m", "[m]", "(m)"])])
    numbered = []
    for row in rows:
        words = (spell(x).replace(".", "," if comma else ".").replace("-", minus) for x in row)
        lines.append(delimiter.join(quote + word + quote for word in words))
        numbered.append(len(lines))
        lines += pick([], [], [""], ["# a remark"])
    end = pick("\n", "\r\n", "\r")
    path.write_bytes(pick(*PACKERS)((end.join(lines) + pick(end, "")).encode(encoding)))
    found = read_table(path).take(**{name: Column([name], unit="m") for name in ("x", "y", third)})
    np.testing.assert_array_equal(np.column_stack(list(found.values())), rows)
    assert found.rows.tolist() == numbered


WORDS = [
    *'0159,,;\t \n\n\n"-.#/*e',
    "x,y,z,g\n",
    "1,2,3,4\n",
    "1 2 3 4\n",
    "lon;lat;h;tmi\n",
    "Line 1\n",
    "3\n",
    "é",
]


@settings(max_examples=400)
@given(
    st.sampled_from(
        [b"", b"", b"", b"\xff\xfe", b"\x1f\x8b\x08", b"PK\x03\x04", b"\xfd7zXZ\0", b"x,y,z,g\n1,200,3,4\n"]
    ),
    st.binary(max_size=60) | st.lists(st.sampled_from(WORDS), max_size=40).map(lambda w: "".join(w).encode()),
)
def test_arbitrary_bytes_give_a_table_or_a_message(path, start, rest):
    path.write_bytes(start + rest)
    warnings.simplefilter("ignore", JaxinvWarning)
    with contextlib.suppress(InputError):
        found = read_table(path)
        assert found.frame().shape == (len(found.rows), len(found.names))
        assert np.isfinite(found.matrix()).all()
    with contextlib.suppress(InputError):
        assert np.isfinite(read_survey(path).coordinates).all()


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("1 2\n3 4\n", "1 2", [[1, 2], [3, 4]]),
        ("1,2\n3,4\n", "1 2", [[1, 2], [3, 4]]),
        ("amplitude\n1,5\n-2,25\n", "amplitude", [[1.5], [-2.25]]),
        ("0,05\n1,5\n", "1", [[0.05], [1.5]]),
        ("1.5\n2\n", "1", [[1.5], [2]]),
        ("# a b\n1 2\n", "a b", [[1, 2]]),
        ("a,b,\n1,2,\n3,4,\n", "a b", [[1, 2], [3, 4]]),
        ("Title,,\n,,\na,b,c\n1,2,3\n,,\n", "a b c", [[1, 2, 3]]),
        (",a\n0,1.5\n1,2.5\n", "1 a", [[0, 1.5], [1, 2.5]]),
        ("sep=;\na;b\n1;2\n", "a b", [[1, 2]]),
        ("a b\n--- ---\n1 2 # first\n3 4\n", "a b", [[1, 2], [3, 4]]),
        ("a,b\n1,2\na,b\n3,4\n", "a b", [[1, 2], [3, 4]]),
        ("a\tb\n1\t\t2\n30\t4\n".replace("\t\t", " \t "), "a b", [[1, 2], [30, 4]]),
        ("a;b\n1.234,5;2\n1.500;3,5\n", "a b", [[1234.5, 2], [1500, 3.5]]),
        ("a;b\n978 681,38;1\n", "a b", [[978681.38, 1]]),
        ('a,b\n"1,234",2.5\n"12,345,678",3\n', "a b", [[1234, 2.5], [12345678, 3]]),
        ("a;b\n1,234;2,345\n", "a b", [[1.234, 2.345]]),
        ("Base,978000.5,1200\nDensity,2.67\n\nx,y,z\n1,2,3\n", "x y z", [[1, 2, 3]]),
        ("key: 1.5\n" * 40 + "x y z\n1 2 3\n", "x y z", [[1, 2, 3]]),
        ("/ X Y MAG\n/ from the database\n/ on some day\n1 2 3\n", "X Y MAG", [[1, 2, 3]]),
        ("Survey north block\n# x y z\n1 2 3\n", "x y z", [[1, 2, 3]]),
        ("a,b\n1,2\n\x1a", "a b", [[1, 2]]),
    ],
)
def test_layouts(content, names, values):
    assert list(table(content).names) == names.split()
    assert table(content).matrix().tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        (b"\0\1\2\3" * 9 + b"\7", "not a text file|not valid"),
        ("a,b\n1,2\n3,4x\n5,6\n", "row 3, column 'b': '4x' is not a number.*dummies=\\['4x'\\]"),
        ("a,b\n1,oops\n3,4\n5,6\n", "row 2, column 'b'"),
        ("1,oops\n3,4\n5,6\n", "row 1, column '2'"),
        ("a,b\n1,2\n3,4\n5,oops\n", "row 4"),
        ("a,b\n1,2\n3,1_0\n", "row 3"),
        ("a,b\n1,True\n3,False\n", "row 2"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "row 3: 2 cell"),
        ("a,b,c\n1\n4,5,6\n6,7,8\n", "row 2: 1 cell"),
        ("a b\n1 2\n4 5 6\n6 7\n", "row 3: 3 cell"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "2 names.*4 cells.*semicolons"),
        ("a\tb\n1,234\t2\n", "decimal='comma'"),
        ("a;b\n1.234;2,5\n2.345;3\n", "decimal='comma'"),
        ("a,b\n*,*\n3,4\n", "row 2, column 1: the value is missing"),
        ("nan\n1\n2\n", "row 1, column 1: the value is missing"),
        ("a,b\n1,\n3,4\n", "row 2, column 2: the value is missing"),
    ],
)
def test_refusals(content, message):
    with pytest.raises(InputError, match=message):
        table(content).matrix()


@pytest.mark.parametrize(("mark", "value"), [("point", 1234), ("comma", 1.234)])
def test_decimal_flag(mark, value):
    with text.reading(decimal=mark):
        assert table("a\tb\n1,234\t2\n").numbers("a")[0] == value


@pytest.mark.parametrize("encoding", ["cp1251", "cp866", "koi8-r", "utf-16-le"])
def test_cyrillic(encoding):
    found = table("Пункт;Высота, км\nСеверный;1,5\n".encode(encoding))
    assert (found.text("пункт")[0], found.numbers("высота", "m")[0]) == ("Северный", 1500)


def test_encoding_flag():
    with text.reading(encoding="cp1250"):
        assert table("name,a\nŁódź,1\n".encode("cp1250")).text(0)[0] == "Łódź"


@pytest.mark.parametrize(
    ("header", "unit", "value"),
    [
        ("Height (ft)", "m", 0.3048),
        ("x_km", "m", 1000),
        ("depthKm", "m", 1000),
        ("Depth in feet", "km", 0.0003048),
        ("z [m a.s.l.]", "m", 1),
        ("g [µm/s²]", "mGal", 0.1),
        ("g (um s^-2)", "mGal", 0.1),
        ("g_gal", "mGal", 1000),
        ("g (10^-5 m/s^2)", "mGal", 1),
        ("vp_km_s", "m/s", 1000),
        ("vp_m_per_s", "km/s", 0.001),
        ("t/ms", "s", 0.001),
        ("MGA_E", "m", 1),
        ("elev_ft_navd88", "m", 0.3048),
        ("XKM", "m", 1000),
        ("g_ugal_corrected", "mGal", 0.001),
    ],
)
def test_units(header, unit, value):
    assert table(f"n;{header}\n1;1\n").numbers(1, unit)[0] == pytest.approx(value, rel=1e-12)


def test_units_that_do_not_fit():
    with pytest.raises(InputError, match="is in deg, but km is needed"):
        table("distance_deg\n1\n").numbers(0, "km")
    with pytest.warns(JaxinvWarning, match="no known unit"):
        table("z (cubits)\n1\n").numbers(0, "m")
    assert table("name x Height (ft)\nA 1 10\n").numbers("height", "m")[0] == 3.048
    assert table("name x z\n  km ft\nA 1 10\n").numbers("x", "m")[0] == 1000


@pytest.mark.parametrize(
    "dummy", ["*", "NaN", "", "-9999", "-99999.0", "1e32", "-1.0D+32", "#N/A", "-9999.9004", "-999", "55"]
)
def test_dummies_are_dropped_and_counted(dummy):
    with pytest.warns(JaxinvWarning, match="dropped 1 row.*row 3"):
        found = table(f"# NULL = 55\na,b\n{dummy},1\n2,2\n3,3\n4,4\n").take(a=Column(["a"]), b=Column(["b"]))
    assert (found["b"].tolist(), found.rows.tolist(), found.dropped) == (
        [2, 3, 4],
        [4, 5, 6],
        {"missing a": 1},
    )


def test_minus_999_among_its_like_is_a_value():
    assert table("a\n-999\n-700\n100\n900\n").numbers(0)[0] == -999


@pytest.mark.parametrize("last", ["7", "7,8\n", "7,8,", "7,8,9787", "7,8,978734.7", "7,8,1.0e"])
def test_a_cut_off_last_row_is_reported(last):
    with pytest.warns(JaxinvWarning, match="row 32"):
        found = table("a,b,c\n" + "1,2,978681.38\n" * 30 + last).take(c=Column(["c"]))
    assert len(found["c"]) == 30 and sum(found.dropped.values()) == 1


@pytest.mark.parametrize("units", ["# km,ft", "Units: km,ft", "km,ft", "/ Units = km, ft"])
def test_units_rows(units):
    found = table(f"x,z\n{units}\n1,10\n")
    assert (found.numbers("x", "m")[0], found.numbers("z", "m")[0]) == (1000, 3.048)


@pytest.mark.parametrize("content", ["x,y,z\nbad,abc,def\n", "7,8,9\nx,y,z\n", "x,y,z\n#7,8,9\n"])
def test_no_row_is_passed_over_in_silence(content):
    with pytest.warns(JaxinvWarning, match="row [12]"):
        assert table(content + "1,2,3\n4,5,6\n").numbers("x").tolist() == [1, 4]


def test_a_stray_quote_swallows_no_row():
    assert table('a,b,note\n1,2,"x\n3,4,y\n5,6,7"\n').numbers("a").tolist() == [1, 3, 5]


def test_text_passes_through():
    found = table('id,note,v\n007,"a, ""b""\nc",1.50\n#8,<script>,2\nNA,,3\n'.replace("#8", "8#"))
    assert found.frame().to_numpy().tolist() == [
        ["007", 'a, "b"\nc', "1.50"],
        ["8#", "<script>", "2"],
        ["NA", "", "3"],
    ]
    assert found.rows.tolist() == [2, 4, 5]


def test_columns_by_alias_flag_and_position():
    wanted = {"depth": Column(["depth"], "--depth", position=0), "v": Column(["vp"], "--speed", position=1)}
    assert table("1 2\n3 4\n").take(**wanted)["v"].tolist() == [2, 4]
    assert table("VP,depth error,Top Depth\n1,2,3\n").take(**wanted).names == {
        "depth": "Top Depth",
        "v": "VP",
    }
    with pytest.raises(InputError, match="any of 'vp', 'VP'.*with speed="):
        table("depth,vp,VP\n1,2,3\n").take(**wanted)
    with pytest.raises(InputError, match="columns are 'a', 'b'.*with depth="):
        table("a,b\n1,2\n").take(**wanted)
    with pytest.warns(JaxinvWarning, match="taken in order"):
        table("P speed depth\n1 2\n").take(**wanted)
    assert table("a,a\n1,2\n").take(v=Column(["v"], "--speed", "2"))["v"] == 2


def test_geosoft_lines():
    content = "/ XYZ EXPORT [01/02/2003]\n/  X  Y  MAG\n/=== === ===\n/\n//Flight 3\n//Date 2003/01/02\n"
    found = table(content + "Line  10\n 1 2 3\n 4 5 *\n//Flight 4\nTie 10\n 7 8 9\n")
    assert found.names == ("X", "Y", "MAG", "line", "date")
    assert found.text("date").tolist() == ["2003/01/02", "2003/01/02", ""]
    assert found.text("line").tolist() == ["10", "10", "Tie 10"]
    np.testing.assert_array_equal(found.numbers("mag"), [3, np.nan, 9])


def test_geosoft_dates_go_on_in_the_next_piece(path):
    blocks = [f"//Flight {n}\n//Date 2003/01/{n + 10}\nLine {n}\n" + " 1.5 2.5 3.5\n" * 50 for n in range(4)]
    path.write_text("/ X Y MAG\n" + "".join(blocks))
    parts = list(pieces.tables(path, 400))
    assert len(parts) > 4
    for column in (lambda t: t.text("date"), lambda t: t.text("line"), lambda t: t.rows):
        assert np.concatenate(list(map(column, parts))).tolist() == column(read_table(path)).tolist()
    assert parts[-1].text("date")[-1] == "2003/01/13"


def test_dotted_angles():
    found = table("lon lat g\n25.30.36.00 -0.15.00 1.5\n125.00.01.8 -26.06.18.0 2.5\n")
    assert found.numbers("lon", "deg") == pytest.approx([25.51, 125.0005])
    assert found.numbers("lat", "deg") == pytest.approx([-0.25, -26.105])
    with pytest.raises(InputError, match="not a number"):
        found.numbers("lon", "m")


def test_many_rows_before_the_first_fix():
    rows = [f"{n},,,500.5,,," if n % 50 < 49 else f"{n},40.5,-104.5,500.5,20,9," for n in range(100)]
    found = table("\n".join(["n,lat,lon,mag,alt,sats,note", *rows, ""]))
    assert found.numbers("n").tolist() == list(range(100))
    assert np.flatnonzero(found.numbers("lat") == 40.5).tolist() == [49, 99]


def test_surplus_words_are_never_joined_in_silence():
    with pytest.warns(JaxinvWarning, match="row 4: more than 3 cells, so '7 C'"):
        found = table("x y name\n1 2 A\n3 4 B\n5 6 7 C\n8 9 D\n")
    assert found.text("name")[2] == "7 C"


DEFINITIONS = (
    "DEFN ST=RECD,RT=PROJ;RT:A4\nDEFN 1 ST=RECD,RT=DATA;RT:A4;LINE:I4\nDEFN 2 ST=RECD,RT=;X:F7.1\n"
    "DEFN 3 ST=RECD,RT=;MAG:F7.1\nDEFN 4 ST=RECD,RT=;END DEFN\n"
)


def package(folder, records, **beside):
    for ending, content in ({"dfn": DEFINITIONS, "dat": records} | beside).items():
        (folder / f"a.{ending}").write_text(content)
    return read_table(folder / "a.dat")


@pytest.mark.parametrize("row", ["7\t1.5\t2.5", "7 1.5 2.5", "DATA   7    1.5    2.5", "DATA 7 1.5 2.5"])
def test_gdf2_that_names_its_type_once(tmp_path, row):
    found = package(tmp_path, f"{row}\n" * 3)
    assert [found.numbers(name)[2] for name in ("LINE", "X", "MAG")] == [7, 1.5, 2.5]
    for records in (f"{row} 9\n" * 3, f"{row}\n" * 3 + f"{row} 9\n"):
        with pytest.raises(InputError, match="row [14]: holds more than"):
            package(tmp_path, records.replace(" 9", "\t9") if "\t" in row else records)


def test_gdf2_with_an_empty_cell_between_tabs(tmp_path):
    np.testing.assert_array_equal(
        package(tmp_path, "7\t1.5\t2.5\n7\t\t3.5\n" * 2).numbers("MAG"), [2.5, 3.5] * 2
    )


def test_gdf2_projections(tmp_path):
    row, method = "7 1.5 2.5\n", "0Transverse Mercator   0 117 0.9996 500000 10000000"
    record = f"PROJOur grid   GDA94   6378137 298.257222101 {method}\n"
    assert package(tmp_path, record + row).comments == ("EPSG:28350",)
    assert package(tmp_path, row, met=record.replace("298.257222101", "0.081819191")).comments == (
        "EPSG:28350",
    )
    (comment,) = package(tmp_path, row, met=record.replace("GDA94", "Ours").replace("117", "118")).comments
    assert pyproj.Proj(comment.removeprefix("CRS: "))(118, 0) == pytest.approx((5e5, 1e7))
    assert package(tmp_path, row, met="PROJNAD83 / Conus Albers").comments == ("EPSG:5070",)
    assert package(tmp_path, row, met="", prj=pyproj.CRS(32735).to_wkt("WKT1_GDAL")).comments == (
        "EPSG:32735",
    )
    with pytest.warns(JaxinvWarning, match="not the only one"):
        assert not package(tmp_path, record + row).comments
    with pytest.warns(JaxinvWarning, match="not understood"):
        assert not package(tmp_path, row, prj="PROJMine grid").comments


def test_gdf2_with_touching_fields(tmp_path):
    definitions = (
        "DEFN ST=RECD,RT=COMM;RT:A4;COMMENTS:A76\nDEFN 1 ST=RECD,RT=;SITE:A4\n"
        "DEFN 2 ST=RECD,RT=;H:F6.1:UNITS=ft,NULL=-99.9;CH:2I3\nDEFN 3 ST=RECD,RT=;END DEFN\n"
    )
    records = "COMM a remark\nA b 1000.0111222\n     -99.9  3  4\n"
    (tmp_path / "a.DFN").write_text(definitions)
    (tmp_path / "a.dat").write_text(records)
    (tmp_path / "a.zip").write_bytes(zipped(a_dfn=definitions, a_dat=records, a_des="COMM"))
    for name in ("a.dat", "a.DFN", "a.zip"):
        found = read_table(tmp_path / name)
        assert found.names == ("SITE", "H", "CH[0]", "CH[1]") and found.rows.tolist() == [2, 3]
        np.testing.assert_array_equal(found.numbers("H", "m"), [304.8, np.nan])
        assert found.numbers(3).tolist() == [222, 4]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("Data")
    for row in (["Title"], [], [None, "x", "y"], [None, 1.234, "2,5"], [None, 3, None], [None, 5, 6.5]):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    found = read_table(tmp_path / "a.xlsx")
    assert found.numbers("x").tolist() == [1.234, 3, 5] and found.rows.tolist() == [4, 5, 6]
    np.testing.assert_array_equal(found.numbers("y"), [2.5, np.nan, 6.5])
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="sheet="):
        read_table(tmp_path / "a.xlsx")
    with text.reading(sheet="data"):
        assert len(read_table(tmp_path / "a.xlsx")) == 3


def test_limits_and_damaged_archives(path, monkeypatch):
    monkeypatch.setattr(text, "FREE_EXPANSION_BYTES", 10_000)
    for data, message in [
        (gzip.compress(b"1,2\n" * 1_000_000), "expands past the limit"),
        (zipped(a_csv=b"1,2\n" * 1_000_000), "expands past the limit"),
        (lzma.compress(b"1,2\n" * 100)[:-20], "cut-off"),
        (zipped(a_csv="1", b_csv="2"), "2 files"),
        (b"1\n" + b"1" * (text.MAX_LINE_CHARACTERS + 1), "row 2: longer than the limit"),
        (b"1," * layout.MAX_COLUMNS + b"1\n", "columns; the limit"),
    ]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=message):
            read_table(path)
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="the limit is"):
        read_table(path)


@pytest.mark.parametrize("row", ["-,-,-", "m/s,m,1", "m/s,-,"])
def test_a_units_row_may_state_no_unit(tmp_path, row):
    (tmp_path / "t.csv").write_text(f"speed,width,ratio\n{row}\n" + "1.5,2.5,3.5\n" * 4)
    table = read_table(tmp_path / "t.csv")
    assert list(table.names) == ["speed", "width", "ratio"] and table.rows.tolist() == [3, 4, 5, 6]


def test_points_between_semicolons_that_could_mark_thousands_are_warned_of():
    content = "x;y\n1.000;600\n2.500;700\n"
    with pytest.warns(JaxinvWarning, match=r"1\.000 is taken as a fraction.*decimal='comma'"):
        assert table(content).numbers("x").tolist() == [1.0, 2.5]
    with text.reading(decimal="comma"):
        assert table(content).numbers("x").tolist() == [1000.0, 2500.0]
    assert table(content + "0.125;800\n").numbers("x").tolist() == [1.0, 2.5, 0.125]

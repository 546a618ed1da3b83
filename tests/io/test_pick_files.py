"""Picks with sources, stations and phases, from tables and from ObsPy's catalogues."""

import gzip
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import InputError, JaxinvWarning, io
from jaxinv.io.seismic.phases import classify

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")


@pytest.fixture
def read(tmp_path):
    def reader(content, name="picks.csv", **options):
        (tmp_path / name).write_text(content.replace("|", "\n") + "\n")
        return io.read_picks(tmp_path / name, **options)

    return reader


@pytest.fixture
def obspy():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("obspy")


@pytest.mark.parametrize(
    ("wave", "kind", "names"),
    [
        ("P", "turning", "P p Pg PG Pb Pn PN P* iP ePn iPc EP (P) P? P2 PKP PKPdf PKIKP direct refraction"),
        ("P", "reflected", "PmP PMP PcP PCP PiP ePcP PKiKP P1P PvmP P410+P reflection"),
        (
            "P",
            "other",
            "Pdiff Pdif pP sP PP PnPn PgPg PS Ps PcS ScP PKKP PKPdif P'P' P660-P S Lg IAML MAXIMUM e",
        ),
        ("S", "turning", "S Sg SN Sb S* iS SH"),
        ("S", "reflected", "SmS ScS"),
        ("S", "other", "P sS SS SKS Sdiff ScP SP PmP"),
    ],
)
def test_phase_names(wave, kind, names):
    assert {name: classify(name, wave) for name in names.split()} == dict.fromkeys(names.split(), kind)


BULLETIN = (
    "evid,net,sta,phase,delta,time,error,depth,depth_error,origin_time_error"
    "|a,IU,ANMO,P,10,140,0.1,11,3,0.2|a,IU,ANMO,S,10,250,0.3,11,3,0.2|a,II,ANMO,PcP,30,550,0.2,,3,"
    "|a,II,ANMO,IAML,30,,0,11,3,0.2|b,IU,,Pn,5,75,0.1,33,3,|b,IU,COLA,pP,40,460,0.1,33,3,|b,IU,COLA,,40,470,1,33,3,"
)


def test_a_table_of_several_events(read):
    with pytest.warns(JaxinvWarning, match="left out 4 .*1 S, 1 IAML, 1 pP, 1 unnamed") as caught:
        picks = read(BULLETIN)
    assert len(caught) == 1 and (picks.radius, picks.unit) == (6371, "km")
    found = picks.distance, picks.time, picks.sigma, picks.source_depth, picks.origin_sigma, picks.rows
    assert_allclose(
        found, [[10, 30, 5], [140, 550, 75], [0.1, 0.2, 0.1], [11, 11, 33], [0.2, 0.2, np.nan], [2, 4, 6]]
    )
    assert picks.event.tolist() == ["a", "a", "b"] and picks.station.tolist() == [
        "IU.ANMO",
        "II.ANMO",
        "row 6",
    ]
    assert picks.phase.tolist() == ["P", "PcP", "Pn"] and picks.reflected.tolist() == [False, True, False]
    with pytest.warns(JaxinvWarning, match="left out 6"):
        shear = read(BULLETIN, wave="S", source_depth="2500m", origin_sigma="50ms", event="none")
    assert_allclose([shear.time, shear.source_depth, shear.origin_sigma], [[250], [2.5], [0.05]])
    assert shear.event is None


@pytest.mark.parametrize(
    "content",
    [
        "x,t,phase|1,2,1|3,4,2",
        "x,t,phase|1,2,S|3,4,Sn",
        "x,t,phase|1,2,|3,4,PmP",
        "x,t,water depth,turning_depth,depth|1,2,5,6,|3,4,5,6,",
        "x,t,event,shot,station,receiver|1,2,a,1,,1|3,4,,1,b,2",
        "x,time,origin time|1,2,2020-01-01T10:00:00|3,4,2020-01-01T10:00:00",
        "x,time,origin time|1,2,1600000000|3,4,1600000000",
        "x,travel time,arrival time,origin time|1,2,3,1|3,4,5,1",
        "x,t,depth error|1,2,5|3,4,5",
    ],
)
def test_other_columns_leave_the_times_alone(read, content):
    picks = read(content)
    assert_allclose([picks.distance, picks.time], [[1, 3], [2, 4]])
    assert picks.sigma is None and picks.source_depth is None


@pytest.mark.parametrize(
    ("content", "options", "depth"),
    [
        ("x_km,t,depth_m|1,2,500", {}, 0.5),
        ("x_m,t,depth|1,2,500", {"radius": 6371}, 0.5),
        ("x_m,t,depth,source depth (km)|1,2,7,0.5", {}, 500),
        ("x_km,t,h|1,2,3", {"source_depth": "h"}, 3),
        ("x_km,t,depth|1,2,3", {"source_depth": "11"}, 11),
        ("x_km,t,depth|1,2,3", {"source_depth": 0}, 0),
        ("1,2,0.1,7|3,4,0.1,7", {"source_depth": "4"}, 7),
        ("# x t depth|1 2 7|3 4 7", {}, 7),
    ],
)
def test_source_depths(read, content, options, depth):
    picks = read(content, **options)
    assert_allclose(picks.source_depth, depth)
    assert picks.sigma is None or picks.sigma[0] == 0.1


@pytest.mark.parametrize(
    "content",
    [
        "arrival time,origin time|2020-01-02T00:00:02.25Z,2020-01-01T23:59:50Z"
        "|2019-03-04T07:00:30.5+02:00,2019-03-04T05:00:00Z",
        "time,origin_time|00:00:02.25,23:59:50|05:00:30.5,05:00:00",
        "pick_time,otime,time residual|00:00:02.25,2020-01-01 23:59:50,1|05:00:30.5,2019-03-04 05:00:00,1",
        "time,origin time|1600000012.25,1600000000|1500000030.5,1500000000",
        "arrival,origin time|13.25,1|32.5,2",
        "arrival_ms,origin time|13250,1000|32500,2000",
        "arrival (hhmmss),origin time (hhmmss)|000002.25,235950|050030.5,050000",
        f"arrival (excel),origin time (excel)|{43000.5 + 12.25 / 86400},43000.5|{43100.25 + 30.5 / 86400},43100.25",
    ],
)
def test_clock_times(read, content):
    head, first, second = content.split("|")
    picks = read(f"x,{head}|1,{first}|2,{second}")
    assert_allclose(picks.time, [12.25, 30.5])
    assert picks.event[0] != picks.event[1]


def test_coordinates(read):
    content = "evlo,evla,lon,lat,t|170,0,-170,0,1|10,0,10,45,2|10,0,10,1,3"
    # The geocentric latitude of 45° is 44.8076°, and a degree of the meridian at the equator is 110.574 km.
    picks = read(content)
    assert_allclose(picks.distance[:2], [20, 44.8076], atol=1e-4)
    assert picks.event[0] != picks.event[1] == picks.event[2]
    assert_allclose(read(content, radius=3389.5).distance, [20, 45, 1])
    assert_allclose(read(content, flat=True).distance[2], 110.574, atol=1e-3)


def test_shots_are_events(read, tmp_path):
    with pytest.warns(JaxinvWarning, match="dropped 1"):
        picks = read("3|0 0|5 0|10 0|3|#s g t|1 2 -1|1 3 0.02|3 2 0.01", "line.sgt", source_depth=2)
    assert (picks.event.tolist(), picks.station.tolist()) == (["1", "3"], ["3", "2"])
    assert picks.source_depth.tolist() == [2, 2] and io.holds_picks(tmp_path / "line.sgt")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x_km,t,depth|1,2,-0.4", {}, "put at the surface"),
        ("x_km,t,depth|1,2,4000", {}, "If they are metres"),
        ("x,t,depth_km|1,2,4", {}, "distances state no unit"),
        ("x,t,depth|1,2,4|2,3,", {}, "dropped 1 .*'depth'"),
        ("x,time,origin time|1,2,1", {}, "head it 'arrival time'"),
        ("x,t|1,2", {"wave": "S"}, "names no phases"),
    ],
)
def test_doubtful_tables(read, content, options, message):
    with pytest.warns(JaxinvWarning, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,t,phase|1,2,P", {"wave": "S"}, "holds no turning .* only 1 P"),
        ("x,t,phase|1,2,P", {"wave": "SKS"}, "wave must be"),
        ("x,t,z|1,2,3", {"source_depth": "3"}, "a value or the number of a column"),
        ("x,t|1,2", {"source_depth": "3s"}, "no unit of length"),
        ("x,t|1,2", {"source_depth": "-3km"}, "source_depth"),
        ("x,t|1,2", {"event": "quake"}, "no column for event='quake'"),
        ("x,t|1,2", {"event": "x", "distance": "x"}, "cannot be both"),
        ("x,t,depth|1,2,3 km|2,3,3 km", {}, "'3 km' is not a number"),
        ("x_km,t,depth|1,2,-30", {}, "positive down"),
        ("delta,t,depth_km|1,2,11000", {}, "exceeds the radius"),
        ("x,t,origin error|1,2,-1", {}, "row 2: the error of the origin"),
        ("x,time|1,10:00:01", {}, "Add a column 'origin time'"),
        ("x,arrival,origin|1,2020-01-02 10:00:01,2020-01-01 10:00:00", {}, "row 2.*86,401 s"),
        ("x,arrival,origin|1,0.5001,0.5", {}, "fractions of a day"),
        ("evlo,evla,stlo,stla,t|0,120,1,1,1", {}, "row 2: a latitude"),
    ],
)
def test_bad_tables(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.fixture
def catalogue(obspy):
    """Two events. Only the first has a preferred origin, which is neither its first nor its fullest."""
    from obspy.core.event import Arrival, Catalog, Event, Origin, Pick, QuantityError, WaveformStreamID

    def event(start, depth, error, readings):
        origin = Origin(time=start, latitude=0, longitude=0, depth=depth, time_errors=QuantityError(error))
        picks = []
        for code, phase, distance, time, errors, weight in readings:
            stream = WaveformStreamID("XX", code)
            picks.append(Pick(time=start + time, time_errors=QuantityError(**errors), waveform_id=stream))
            link = picks[-1].resource_id
            origin.arrivals.append(Arrival(pick_id=link, phase=phase, distance=distance, time_weight=weight))
        return Event(origins=[origin], picks=picks)

    start, plain = obspy.UTCDateTime(2020, 1, 1), {"uncertainty": 0.1}
    readings = [
        ("A", "P", 10, 140.5, plain, 1),
        ("A", "PcP", 10, 515, {"lower_uncertainty": 0.1, "upper_uncertainty": 0.3}, 0),
    ]
    first = event(start, 11000, 0.2, readings)
    first.preferred_origin_id = first.origins[0].resource_id
    first.origins.insert(0, event(start + 5, 0, 9, 2 * readings).origins[0])
    wide = {"uncertainty": 0.98, "confidence_level": 95}
    return Catalog([first, event(start + 9000, 33000, None, [("B", "Pn", 5, 75, wide, None)])])


def test_catalogues_and_their_files(catalogue, tmp_path):
    catalogue.write(tmp_path / "a.xml", "QUAKEML")
    packed = tmp_path / "b[1].xml.gz"
    packed.write_bytes(gzip.compress((tmp_path / "a.xml").read_bytes()))
    assert io.holds_picks(packed)
    for source in catalogue, packed:
        picks = io.read_picks(source)
        found = picks.distance, picks.time, picks.sigma, picks.source_depth, picks.origin_sigma
        assert_allclose(
            found, [[10, 10, 5], [140.5, 515, 75], [0.1, 0.2, 0.5], [11, 11, 33], [0.2, 0.2, np.nan]], 1e-4
        )
        assert picks.station.tolist() == ["XX.A", "XX.A", "XX.B"] and picks.reflected.tolist() == [
            False,
            True,
            False,
        ]
        assert picks.event[0] == picks.event[1] != picks.event[2]
    one = io.read_picks(catalogue[1], flat=True, sigma=0.3, source_depth="5")
    assert_allclose([one.distance, one.sigma, one.source_depth], [[555.975], [0.3], [5]], 1e-5)
    assert one.radius is None and one.origin_sigma is None


def test_gaps_in_a_catalogue(catalogue):
    catalogue[0].picks[1].time_errors = None
    with pytest.warns(JaxinvWarning, match="1 of 3 picks state no uncertainty"):
        assert_allclose(io.read_picks(catalogue).sigma, [0.1, 0.5, 0.5], 1e-4)
    catalogue[0].origins[1].arrivals[1].phase = "P"
    catalogue[1].origins[0].depth = None
    with pytest.warns(JaxinvWarning, match="1 rejected or given no weight, 1 without a source depth"):
        assert io.read_picks(catalogue).rows.tolist() == [1]
    with pytest.raises(InputError, match="not a table"):
        io.read_picks(catalogue, time="t")
    catalogue[1].origins[0].arrivals = []
    with pytest.raises(InputError, match="no origin with arrivals"):
        io.read_picks(catalogue[1])


@pytest.mark.parametrize(
    ("file", "first"),
    [  # the first P of each file, as its text has it: degrees, seconds, depth and station
        ("iaspei/tests/data/19670130012028.isf", (0.73, 44.0 - 28.7, 11, "TIF")),
        ("nordic/tests/data/sfile_over_day", (46.7 / 111.195, 63.33 - 54.9, 25, "FOZ")),
    ],
)
def test_bulletins(obspy, file, first):
    if not (path := Path(obspy.__file__).parent / "io" / file).exists():
        pytest.skip("ObsPy is installed without its samples")
    with warnings.catch_warnings(action="ignore"):
        picks = io.read_picks(path)
    assert (
        io.holds_picks(path)
        and picks.station[0] == first[3]
        and picks.distance[picks.phase == "P"].max() <= 100
    )
    assert_allclose([picks.distance[0], picks.time[0], picks.source_depth[0]], first[:3], 1e-5)


def test_event_files_that_cannot_be_read(read, obspy, monkeypatch):
    with pytest.raises(InputError, match="ObsPy cannot read"):
        read("<q:quakeml><event", "cut.xml")
    with pytest.raises(InputError, match="DOCTYPE"):
        read("<!DOCTYPE quakeml>|<quakeml/>", "typed.xml")
    monkeypatch.setitem(sys.modules, "obspy", None)
    with pytest.raises(InputError, match="pip install obspy"):
        read("DATA_TYPE BULLETIN IMS1.0:short|ISC Bulletin", "bulletin.txt")

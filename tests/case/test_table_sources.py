"""Tables as loggers, spreadsheets and Python give them, and the keys that settle a doubt."""

import datetime
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

import app
from app import InputError, load_case, make_case
from app.case.dump import as_toml, identity
from app.case.experiments import measured_curves
from app.case.tables.table import read_table
from app.case.warnings import case_warnings
from tests.case.test_tables import function, table
from tests.support import execute, solve

SOURCE_ONLY = {
    "equation": {"alpha": 1, "source": "g(t)"},
    "mesh": {"shape": "interval", "divisions": 2},
    "boundary": {"default": {"inflow": 0}},
}


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (
            "R = rain, from 09.00 to 09.00\nS, 1 to 9\n\nID,t,  R,\n901,0,  3,\n901,1,  4,",
            {"value": "R"},
        ),
        ("how;t;c\nmean of 5 plus 5;0;3\nmean of 5 plus 5;1;4", {}),
        ("how,t,c\nmean of 5 plus 5,0,3\nmean of 5 plus 5,1,4", {}),
        ("[Data]\n2\n2020/08/15 10:00  3\n2020/08/15 11:00  4\nEND", {"unit": "h"}),
        (
            "id,x,y,since\nA,5,6,01-01-2013\nid,day,c,\nA,13-02-2013,3,\nA,14-02-2013,4,",
            {"unit": "d"},
        ),
        ("0:3\n1:4", {"separator": ":"}),
        ("7,8\n9,10\n0,3\n1,4", {"header": 2, "value": "10"}),
        ("a,b\n5,5\n6,6\n7,7\nt,c\nh,mg\n0,3\n1,4", {"header": 5, "value": "c"}),
        ("t,c\nmin,mg\n0,3\n60,4", {"unit": "h"}),
        ('3" pipe\nt,c\n0,3\n1,4', {}),
    ],
)
def test_the_rows_of_data_settle_the_layout(text, keys):
    assert function(text, **keys) == [[0, 1], [3, 4]]


@pytest.mark.parametrize(
    ("header", "times", "keys", "hours"),
    [
        ("Date;Time;ms", "2021/07/30;09:00:00;0|2021/07/30;09:00:01;800", {}, [0, 5e-4]),
        ("Date;HH", "20210101;23|20210101;24|20210102;1", {}, [0, 1, 2]),
        ("Date;HHMM", "2021-01-01;930|2021-01-02;0", {}, [0, 14.5]),
        ("d;h", "20210101;23|20210101;24", {"time": [1, 2], "format": "%Y%m%d-%H"}, [0, 1]),
        ("when;tz", "2021-03-14 01:00;EST|2021-03-14 03:00;EDT", {}, [0, 1]),
        ("when;half", "2021-03-14 11:00;AM|2021-03-14 01:00;PM", {}, [0, 2]),
        ("when", "2024-03-31 01:00 CET+01:00|2024-03-31 03:00 CEST+02:00", {}, [0, 1]),
        ("when", "20240130T0930Z|20240130T103000Z", {}, [0, 1]),
        ("when", "31-Dec-68|1-Jan-69", {"origin": "1968-12-31"}, [0, 24]),
        ("when", "31-Dec-99|1-Jan-00", {}, [0, 24]),
        ("when", "03/04/2024 9:00|03/04/2024 10:00", {"origin": "2024-03-04 08:00"}, [1, 2]),
        ("Elapsed (hh:mm:ss)", "00:15:00|01:00:00", {}, [0.25, 1]),
        ("t", "12:00|36:00", {}, [12, 36]),
        ("Time (hr:min)", "0:00|1:30", {}, [0, 1.5]),
        ("Date;Time", "2023-01-15;0600|2023-01-16;1230", {}, [0, 30.5]),
        ("Date;Year;Month", "2023-01-31;2023;1|2023-02-01;2023;2", {"value": "c"}, [0, 24]),
        ("YEAR;MO;DY;Time", "2023;1;15;06:00|2023;1;16;18:00", {}, [0, 36]),
        ("Year;Month;Day;Hour;Min", "2023;1;15;6;0|2023;1;15;7;30", {}, [0, 1.5]),
        ("YEAR;DOY", "2023;10|2023;11", {"time": [1, 2]}, [0, 24]),
        ("when", "31 Dec 68|01 Jan 69", {"format": "%d %b %y"}, [0, 24]),
        ("Date;HR", "2023-01-15;8|2023-01-16;6", {"value": "c"}, [0, 24]),
        ("Date;Hour;mm", "2023-01-15;6;20|2023-01-15;7;0", {"value": "c"}, [0, 1]),
        ("when;mS", "2023-01-15 08:00;500|2023-01-15 09:00;900", {"value": "c"}, [0, 1]),
        ("when;side", "2023-01-15 08:00;west|2023-01-15 09:00;wet", {}, [0, 1]),
        ("when;Tz", "2023-01-15 08:00;-10|2023-01-15 09:00;-12", {"value": "c"}, [0, 1]),
        ("when;lasting", "2023-01-15 08:00;0:10|2023-01-15 09:00;0:20", {}, [0, 1]),
    ],
)
def test_all_that_belongs_to_the_time_is_read(header, times, keys, hours):
    text = "\n".join([f"{header};c", *(f"{time};1" for time in times.split("|"))])
    assert table(text, unit="hour", **keys).times == pytest.approx(hours)


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("t,c\n0,8.1\n1,-1E+10\n2,8", {}, "missing = -10000000000"),
        ("t,c\n0:15,1\n0:30,2", {"unit": "h"}, "give origin = 0"),
        ("Year,DOY,c\n2024,1,1\n2024,2,2", {"value": "c"}, '"DOY" is not used'),
        ("a,1,2\nb,3,4\nt,c,\n0,1,\n1,2,\n2,3,", {}, "another table"),
    ],
)
def test_a_doubt_is_told_with_its_key(text, keys, said):
    assert said in "".join(table(text, **keys).notices)


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("d,c\n03/04/2024 9:00,1\n03/04/2024 10:00,2", {"origin": "2024-01-01"}, "day_first"),
        ("d,c\n2024-01-01,1\n########,2\n2024-01-03,3", {}, "line 3.*no time"),
        ("d,tz,c\n2024-01-01 1:00,AEST,1\n2024-01-01 3:00,AEDT,2", {}, "zone AEST"),
        ("Date,a,b\n2024_01,1,5\n2024_02,2,6", {"value": "a"}, "format ="),
        ("Date,Time,c\n2024-01-01,0.25,1\n2024-01-01,0.5,2", {"time": [1, 2]}, "is no hour"),
        ("1 250,5\n2 260,5", {}, "separator"),
        ("0,1\n1,2\x003\n2,3", {}, "line 2"),
        ("t,c\n0,1\n1,2", {"format": "%Q"}, "no pattern"),
    ],
)
def test_what_is_ambiguous_is_refused(text, keys, cause):
    with pytest.raises(InputError, match=cause):
        table(text, unit="h", **keys)


def fitted_curves(case):
    return measured_curves(case, "fit.data", case.fit["data"])


def sheet(rows, epoch=None, style=None, **keys):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"] if style else ():
        cell.number_format = style
    book.save("a.xlsx")
    return [column.tolist() for column in read_table({"file": "a.xlsx"} | keys).as_function()]


def test_the_cells_of_a_workbook_keep_their_meaning():
    assert sheet([[0, 1.125], [1, "2,5"]], decimal=",") == [[0, 1], [1.125, 2.5]]
    serials = [["Date", "c"], [43830, 1], [43831, 2]]
    assert sheet(serials, MAC_EPOCH, unit="d", origin=datetime.date(2024, 1, 1))[0] == [0, 1]
    assert sheet([[0.5, 1], [1, 2], [1.5, 3]], style="h:mm:ss", unit="h")[0] == [12, 24, 36]
    with pytest.raises(InputError, match=r"line 2.*a formula has no value"):
        sheet([[0, 1], ["=A1+1", "=B1*2"], [2, 4]])


def test_a_unit_in_the_header_that_is_not_the_cases():
    Path("a.csv").write_text("Time (h),c\n0,1\n1,2")
    seconds = {"output": {"units": {"t": "s"}}}
    with pytest.raises(InputError, match=r'are hours.*unit = "second"'):
        fitted_curves(make_case(seconds | {"fit": {"data": {"mass": "a.csv"}}}))
    case = make_case(seconds | {"fit": {"data": {"mass": {"file": "a.csv", "unit": "s"}}}})
    assert fitted_curves(case)["mass"].times.tolist() == [0, 3600]
    for source, is_warned_of in (("g(t)", True), ("g(t / 3600)", False)):
        used = {"parameters": {"g": {"file": "a.csv"}}, "equation": {"source": source}}
        assert ("are hours" in "".join(case_warnings(make_case(seconds | used)))) == is_warned_of


@pytest.mark.parametrize(
    "equation", [{"velocity": ["g(t)", "E"]}, {"diffusivity": [["g(t)", 0], [0, "E"]]}]
)
def test_the_entries_of_a_vector_or_a_tensor_are_warned_of_like_any_formula(equation):
    hours = {"g": {"data": "Time (h),c\n0,1\n1,2"}}
    case = make_case({"parameters": hours, "equation": equation, "output": {"units": {"t": "s"}}})
    of_the_unit, of_the_capital = case_warnings(case)
    assert "are hours" in of_the_unit
    assert "E is read as Euler's number" in of_the_capital


TIMES, VALUES = np.array([0, 0.1, 1 / 3]), np.array([1, 3, np.pi])
DAYS = pd.to_timedelta([0, 144, 480], "min")


@pytest.mark.parametrize(
    "given",
    [
        (TIMES, VALUES),
        [TIMES.tolist(), VALUES.tolist()],
        np.array([TIMES, VALUES]),
        pd.Series(VALUES, TIMES),
        pd.DataFrame({"c": VALUES, "time": TIMES}),
        pd.DataFrame(np.column_stack([TIMES, VALUES])),
        {"data": pd.DataFrame({"a": 0, "c": VALUES}, TIMES), "value": "c"},
        {"data": pd.DataFrame({"t": TIMES, "c": VALUES}, [1, 5, 7]), "time": 1, "value": 2},
        pd.DataFrame({"t": TIMES, "c": VALUES}).set_index("t", drop=False),
        (np.append(TIMES, 1), np.ma.masked_equal([*VALUES, -5], -5)),
        {"data": pd.Series(VALUES, DAYS), "unit": "day"},
        {"data": pd.Series(VALUES, pd.Timestamp("2024-01-01", tz="CET") + DAYS), "unit": "day"},
    ],
    ids=lambda given: type(given).__name__,
)
def test_a_table_from_python_is_read_and_saved(given):
    case = make_case({"parameters": {"g": given}, "fit": {"data": {"mass": given}}})
    Path("case.toml").write_text(as_toml(case))
    again = load_case("case.toml")
    assert identity(again) == identity(case)
    curve = fitted_curves(again)["mass"]
    assert curve.times == pytest.approx(TIMES, rel=1e-15)
    assert curve.values.tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([(0, 1), (10, 2)], "expected a number"),
        (pd.DataFrame({"a": TIMES, "b": 1}, [0, 5, 9]), "index"),
    ],
    ids=["points", "index"],
)
def test_what_could_be_two_tables_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        make_case({"parameters": {"g": given}})


def test_a_held_table_in_space_gives_layers():
    """The resistances 0.337/1 and 0.663/100 lie in series."""
    layers = {"data": pd.Series([False, True], [0, 0.337]), "hold": True}
    result = solve(
        parameters={"g": layers},
        equation={"diffusivity": "1 + 99 * g(x)"},
        mesh={"shape": "interval"},
        boundary={"xmin": {"value": 1}, "xmax": {"value": 0}},
        time={"end": "steady"},
        accuracy={"tolerance": 1e-6},
    )
    assert result.series["inflow_xmin"][-1] == pytest.approx(1 / (0.337 + 0.00663))


def test_a_long_table_from_python_takes_the_place_of_a_file_and_is_saved():
    Path("a.csv").write_text("t,a,b\n0,1,1\n1,2,2")
    times = np.linspace(0, 1, 30_000)
    case = make_case(
        {"parameters": {"g": {"file": "a.csv", "value": "a"}}, "time": {"end": "g(0.5)"}}
    )
    Path("case.toml").write_text(as_toml(make_case(case, {"parameters.g": (times, times / 3)})))
    assert Path("case.toml").stat().st_size > 2**20
    assert load_case("case.toml").time.end == pytest.approx(1 / 6)
    with pytest.raises(InputError, match=r"parameters\.g: .*one length"):
        make_case(case, {"parameters.g": (times, times[1:])})


@pytest.mark.parametrize(
    "time", [{}, {"tolerance": 1e-6, "derivative": "l2-1sigma"}, {"steps": 200}]
)
def test_a_held_table_is_a_sum_of_steps(time):
    """D^α u = g gives u = Σ Δg (t − tₖ)^α / Γ(1 + α)."""
    held = {"data": ([0, 0.3, 0.5, 0.6], [1, 4, 4, -2]), "hold": True}
    case = make_case(
        SOURCE_ONLY | {"parameters": {"g": held}, "time": time}, {"equation.alpha": 0.5}
    )
    result = app.simulate(case)
    exact = (1 + 3 * 0.7**0.5 - 6 * 0.4**0.5) / (np.pi**0.5 / 2)
    assert result.series["mass"][-1] == pytest.approx(exact, abs=1e-4)
    assert not result.summary["warnings"]


def test_a_case_without_a_table_does_not_load_pandas():
    script = "import sys, app; app.simulate(app.make_case({})); print('pandas' in sys.modules)"
    assert execute([sys.executable, "-c", script]).stdout == "False\n"

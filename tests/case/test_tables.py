import datetime
import json
import re
import shutil
import zipfile
from pathlib import Path

import openpyxl
import pytest

from app import InputError, load_case, make_case
from app.case.dump import as_toml, identity
from app.case.tables import workbook
from app.case.tables.table import read_table
from app.case.warnings import case_warnings, table_lines


def table(text, **keys):
    Path("table.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table({"file": "table.csv"} | keys)


def function(text, **keys):
    return [column.tolist() for column in table(text, **keys).as_function()]


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n0.5,-2\n",
        "time,value\r\n0, 1.5\r\n0.5, -2\r\n\r\n",
        "Zeit;Wert\n0;1,5\n0,5;-2\n;\n",
        "t (s)\tc (mg/l)\n0\t1.5\n5e-1\t−2",
        "# comment\n  0   1,5\n  0,5   -2\n",
        '"t","c"\n"0","1,5"\n"0,5","-2"\n',
        "sep=|\n0.5|-2|\n0|1.5|\n",
        "% 9 9\n% t v\n0 1.5D0\n5.0d-1 -2\n",
        "0;1,500\n0,500;-2,000\n",
        "Zeit,T,remark\n0,1.5,checked\n0.5,-2,\n",
        "0,\t1.5 # first\n# none at 0.2\n0.5,\t-2#second\n",
        "#name,value\n0,1.5\n#Next week\n0.5,-2\n",
        "t,1\n0,1.5\n0.5,-2\n0.5,-2\n",
        "release_pct,time_h\n1.5,0\n-2,0.5\n",
        "dose,Time (h)\n1.5,0\n-2,0.5\n",
        "c (mg/l) time (s)\n1.5 0\n-2 0.5\n",
        "time,mean,sd,n\n0,1.5,0.1,3\n0.5,-2,0.1,3\n",
        ",x,c\n0,0,1.5\n4,0.5,-2\n",
        '"time","c"\n"1",0,1.5\n"2",0.5,-2\n',
        "No.,depth,c\n1,0,1.5\n2,0.5,-2\n",
        "#,time,c\n1,0,1.5\n2,0.5,-2\n",
        "well,time,c\nA #1,0,1.5\nA #1,0.5,-2\n",
        "2024 field campaign\n3 wells, 2 depths\n\ntime,c\ns,mg/l\n0,1.5\n0.5,-2\nEnd of data\n",
        "2024 field campaign\n0 1.5\n0.5 -2\n",
        "2024,,\nDate,2024-01-30\n,time,c\n,0,1.5\n,0.5,-2\n,,\n(2 rows)\n",
        '"c\n(mg/l)","time\n(s)"\n1.5,0\n-2,0.5\n',
        "time,c\n0,1.5\ntime,c\n0.5,-2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_in_any_dialect(text, encoding):
    assert function(text.encode(encoding)) == [[0, 0.5], [1.5, -2]]
    assert not table(text).notices


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ('0,"1,234.5"\n1,"2,000"', {}),
        ("0;1.234,5\n1;2.000", {}),
        ("0;1 234,5\n1;2\xa0000", {}),
        ('0,1234.5\n1,"2,000"', {"decimal": "."}),
        ("a,Rain (mm),b\n7,1234.5,0\n7,2000,1", {"time": "B", "value": "rain"}),
        ("7,1234.5,0\n7,2000,1", {"time": 3, "value": 2}),
        ("time,10,20\n0,7,1234.5\n1,7,2000", {"value": "20"}),
        ("t1,a,t2,b\n0,1234.5,0,7\n1,2000,1,7\n,,2,7", {"time": 1, "value": 2}),
        ("t,a\n5,7\nt,b\n0,1234.5\n1,2000\n9,7", {"rows": [4, 5], "value": "b"}),
        ("t,c\n0,1234.5\n0.2,-9999.0\n0.3,<LOD\n1,2000", {"missing": [-9999, "<lod"]}),
        ("year,c\n1990,1234.5\n1991,2000", {"origin": 1990}),
        ("time (min),c\n0,1234.5\n60,2000", {"unit": "h"}),
    ],
)
def test_keys_choose_what_is_read(text, keys):
    assert function(text, **keys) == [[0, 1], [1234.5, 2000]]


@pytest.mark.parametrize(
    ("header", "times", "keys", "hours"),
    [
        ("date", "2024-02-28|2024-03-01", {}, [0, 48]),
        ("date", "2024-03-01|2024-02-28", {}, [0, 48]),
        ("date", "2024/2/1|2024/2/3", {"origin": datetime.date(2024, 1, 31)}, [24, 72]),
        ("when", "2024-03-31T01:00+01:00|2024-03-31T04:00+02:00", {}, [0, 2]),
        ("when", "31.03.2024 01:00 CET|31.03.2024 04:00 UTC+02:00", {}, [0, 2]),
        ("date", "12/01/2024|13/01/2024", {}, [0, 24]),
        ("date", "1/12/2024 11:00 PM|1/13/2024 12:30 AM", {}, [0, 1.5]),
        ("date", "01/02/2024|01/03/2024", {"day_first": True}, [0, 29 * 24]),
        ("date", "01/02/2024|01/03/2024", {"day_first": False}, [0, 24]),
        ("date", "01/02/2024 10:00|01/02/2024 24:00", {}, [0, 14]),
        ("date", "30-Jan-2024|1 February 2024|Feb 2, 2024", {}, [0, 48, 72]),
        ("Monat", "12.2023|01.2024", {}, [0, 31 * 24]),
        ("month", "2023-12|2024-01", {}, [0, 31 * 24]),
        ("YYYYMMDD", "20231231|20240101", {}, [0, 24]),
        ("when", "202312312330|202401010000", {}, [0, 0.5]),
        ("HHMM", "930|1000|1130", {}, [0, 0.5, 2]),
        ("clock", "23:30|0:15", {}, [0, 0.75]),
        ("elapsed", "0:30:00|36:00:00", {"origin": 0}, [0.5, 36]),
        ("time (mm:ss)", "00:00|45:00", {}, [0, 0.75]),
        ("Date", "45321|45321.5", {"origin": "2024-01-29"}, [24, 36]),
        ("timestamp", "1700000000|1700003600", {}, [0, 1]),
        ("day", "2023-365|2024-002", {"format": "%Y-%j"}, [0, 48]),
        ("Date;Time", "2024-01-30;23:00|2024-01-31;01:00", {}, [0, 2]),
        ("Year;Month;Day;Hour", "2024;1;31;23|2024;2;1;2", {}, [0, 3]),
    ],
)
def test_dates_and_clock_times_count_from_the_first(header, times, keys, hours):
    text = "\n".join([f"{header};c", *(f"{time};1" for time in times.split("|"))])
    assert table(text, unit="hour", **keys).times == pytest.approx(hours)


def test_a_loggers_file_needs_only_the_unit():
    text = (
        '"TOA5","Site","CR300","77","OS7","CPU:a.CR3","123","Hourly"\n'
        '"TIMESTAMP","RECORD","Level"\n"TS","RN","m"\n"","","Avg"\n'
        '"2020-05-01 00:00:00",40,2.5\n"2020-05-01 01:00:00",41,"NAN"\n"2020-05-01 02:00:00",42,3\n'
    )
    assert function(text, unit="minutes") == [[0, 120], [2.5, 3]]


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("t,c\n0,1\n1,NA\n2,\n3,#N/A\n4,3", "3 rows have no value, and are skipped: lines 3, 4, 5"),
        ("t,c\n0,\n1,1\n2,3", "skipped: line 2"),
        ("t,c\n0,1\n1,-9999\n2,3", "-9999 in line 3 .* missing = -9999;"),
        ("t,c\n0,1\n1,9.96921e36\n2,3", "line 3 .* missing"),
        ("t,c\n0,1\n2,3\nMean,2", 'line 4, "Mean,2", the rest is taken for a footer'),
        ("t,c\n0,1\n2,3\n#N/A,2", "line 4"),
        ("start,100\n1,1\n2,3", 'line 1, "start,100", is taken for a heading'),
        ("t,c\n0,10%\n2,30%", "100 % is 1"),
        ("c,incubation time\n1,0\n3,2", '"incubation time" is taken for the time'),
    ],
)
def test_nothing_is_dropped_or_guessed_in_silence(text, notice):
    assert re.search(notice, *table(text).notices)


def test_a_code_among_values_of_its_size_is_a_value():
    assert not table("t,p\n0,999\n1,1002\n2,1013").notices
    assert not table("t,c\n0,1\n1,-9999\n2,3", missing=[]).notices


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("0,1", "two times"),
        ("0,1\n1,nan", "two times"),
        ("0,1\n1,oops\n2,3", 'line 2.*"oops" is no number'),
        ("0,1\n1,2\n2,oops", "line 3"),
        ("0,<0.1\n1,2\n2,3", "line 1"),
        ("0,1,5\n1,2,5", "Choose with `value`"),
        ("t,c\n0,1\n1,2,5\n2,3", "line 3.*more numbers"),
        ("t,a,b\n0,1,5\n1,2,5", 'any of "a", "b"'),
        ("0,1\n0,2\n1,3", "replicates"),
        ("O,1\n1,2\n2,3", "line 1"),
        ("0,1\n1,2\n1O,3", "line 3"),
        ("time,c\nstart,100\n5,2\n10,3", 'line 2, "start,100"'),
        ("time,c\n#N/A,100\n5,2\n10,3", "line 2"),
        ("time,c\n0,1\n#N/A,100\n10,3", "line 3"),
        ("t,a\n0,1\n1,2\nt,b\n2,3\n3,4", "line 4"),
        ("0\t1\n1,100\t2", "decimal"),
        ('0,1\n"1,100",2', "decimal"),
        ("0;0,5\n1.100;2", "decimal"),
        ("0 1\n% 1 99\n2 3", "line 2"),
        ("0,0\n4,1\n3,2", "time = 2"),
        ("0,1\n1,1e999", "too large"),
        ("d,c\n2024-01-30,1\n2024-01-31,2", 'unit = "day"'),
        ("20240130,1\n20240131,2", "are dates"),
        ("HHMM,c\n1050,1\n1100,2", "clock times"),
        ("d,c\n01/02/2024,1\n01/03/2024,2", "the day and the month could be swapped"),
        ("d,c\n13/02/2024,1\n02/14/2024,2", "line 3"),
        ("d,c\n2024-01-30,1\n2024-13-01,2", "line 3"),
        ("d,c\nNov-23,1\nDec-23,2", "year"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (b"PK\x03\x04", "damaged"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        function(text)


def test_data_to_fit_may_be_unsorted_and_have_replicates():
    read = table("t,a,b,s\n2,5,6,0.2\n1,3,,0.1\n1,4,,0.3", value=["a", "b"], sd="s")
    assert read.times.tolist() == [1, 1, 2, 2]
    assert read.values.tolist() == [3, 4, 5, 6]
    assert read.sd.tolist() == [0.1, 0.3, 0.2, 0.2]
    with pytest.raises(InputError, match=r"line 2.*must be positive"):
        table("t,c,sd\n0,0,0\n1,3,1", sd="sd")


def test_a_whole_sd_is_a_column_and_one_with_a_point_a_constant():
    text = "t,c,s\n0,1,0.1\n1,2,0.2"
    assert table(text, value=2, sd=3).sd.tolist() == [0.1, 0.2]
    assert table(text, value=2, sd=3.0).sd.tolist() == [3, 3]


@pytest.mark.parametrize(
    "keys",
    [{"sd": 0}, {"sd": True}, {"rows": [3, 2]}, {"time": []}, {"unit": "ages"}, {"day_first": 1}],
)
def test_a_faulty_key_is_told_what_it_must_be(keys):
    with pytest.raises(InputError, match=f"^{next(iter(keys))} must be .*, not "):
        table("0,1\n1,2", **keys)


def save_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("2024")
    sheet.append([2024, "station 7"])
    sheet.append(["Date", "Wind", "Rain (mm)", "Elapsed"])
    for day, rain in enumerate([1.5, "#N/A", -9999, 4], 1):
        sheet.append([datetime.datetime(2024, 2, day), 3, rain, datetime.timedelta(days=day)])
    book.save("station.xlsx")


RAIN = {"file": "station.xlsx", "value": "Rain (mm)", "unit": "day", "missing": -9999}


@pytest.mark.parametrize("keys", [{"sheet": "2024"}, {"sheet": 2024}, {"sheet": 2}])
def test_workbooks(keys):
    save_workbook()
    read = read_table(RAIN | {"time": "Date"} | keys)
    assert (read.times.tolist(), read.values.tolist()) == ([0, 3], [1.5, 4])


def test_workbooks_have_limits(monkeypatch):
    save_workbook()
    with pytest.raises(InputError, match='no sheet "2025"'):
        read_table(RAIN | {"sheet": "2025"})
    monkeypatch.setattr(workbook, "MAX_CELLS", 10)
    with pytest.raises(InputError, match="limit of 10 cells"):
        read_table(RAIN)
    with zipfile.ZipFile("station.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/padding.xml", bytes(101 * 2**20))
    with pytest.raises(InputError, match="unpacks to more than the limit of 100 MB"):
        read_table(RAIN)


def test_a_case_says_what_it_read_and_what_it_skipped():
    save_workbook()
    rain = RAIN | {"Time": "Date", "origin": datetime.date(2024, 1, 31)}
    case = make_case({"parameters": {"rain": rain}, "time": {"end": "rain(2.5)"}})
    assert case.time.end == 2.75
    ((_, line),) = table_lines(case)
    assert line == (
        'rain: station.xlsx, sheet "2024", 2 rows in lines 3 to 6; '
        'time "Date" (days from 2024-01-31), 1 to 4; value "Rain (mm)", 1.5 to 4'
    )
    assert "skipped: lines 4, 5" in "".join(case_warnings(case))
    assert json.loads(json.dumps(identity(case))) == identity(case)


def test_the_written_case_runs_after_its_project_is_moved():
    Path("project/results").mkdir(parents=True)
    Path("project/a.csv").write_text("0,1\n1,3\n")
    Path("project/case.toml").write_text(
        '[parameters]\nf = {file = "a.csv"}\n[fit]\ndata = {integral = "a.csv"}'
    )
    case = load_case("project/case.toml")
    problem = identity(case)
    Path("project/results/case.toml").write_text(as_toml(case, Path("project/results")))
    shutil.move("project", "moved")
    again = load_case("moved/results/case.toml")
    assert identity(again) == problem
    assert Path(again.fit["data"]["integral"]["file"]) == Path("moved/a.csv").resolve()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        (
            "output.probes",
            {f"p{i}": 0.5 for i in range(1001)},
            "1,001 entries, and the limit is 1,000",
        ),
        ("output.probes.a", [1, 2, 3, 4], "it has 4 entries, and the limit is 3"),
        ("output.probes.a", [], "it is empty"),
        ("output.directory", 3, "expected a path in quotes, not 3"),
        ("time.estimate", "maybe", "expected true or false, not maybe"),
        ("output.labels.u", 3, "expected a text in quotes, not 3"),
        ("solver.petsc.ksp_type", [1], "expected a number, a text, true or false, not [1]"),
    ],
    ids=lambda part: str(part)[:20],
)
def test_faults_of_type_and_size_are_told_in_plain_words(key, value, message):
    with pytest.raises(InputError) as caught:
        make_case({}, {key: value})
    assert str(caught.value).startswith(key)
    assert str(caught.value).endswith(f"{message}.")
    assert "\n" not in str(caught.value)

import datetime
import io
import re
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxssm.data.read_csv import read_csv
from jaxssm.data.table import Data
from jaxssm.data.time.conversion import as_time, as_times, to_dates
from jaxssm.runtime.errors import DataError, RunWarning

NAN = np.nan
PLAIN = "time,cases\n1,3\n2,\n4,1200\n"
JANUARY_31 = 19753.0  # 2024, in days since 1970


def read(text, **options):
    return read_csv(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def assert_holds(data, times=(1, 2, 4), cases=(3, NAN, 1200), dated=False):
    np.testing.assert_array_equal(data.times, np.array(times, np.float64), strict=True)
    np.testing.assert_array_equal(data["cases"], cases)
    assert data.dated is dated


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_rows_are_sorted_and_replicates_keep_their_order():
    assert_holds(Data([2, 1, 2], {"cases": [9, None, 5]}), [1, 2, 2], [NAN, 9, 5])


@pytest.mark.parametrize(
    "cases",
    [
        np.ma.array([3, 0, 1200], mask=[False, True, False]),
        pd.array([3, None, 1200], dtype="Int64"),
        pd.Series([3, NAN, 1200], index=[9, 8, 7]),
        ["3", "NA", 1200],
    ],
)
def test_any_kind_of_column_with_a_gap(cases):
    assert_holds(Data(np.array([1, 2, 4], np.float32), {"cases": cases}))


def test_data_cannot_be_changed_through_its_arrays():
    source = np.array([3, NAN, 1200])
    data = Data([1, 2, 4], {"cases": source})
    source[0] = 0
    assert_holds(data)
    with pytest.raises(ValueError, match="read-only"):
        data[:2]["cases"][0] = 0


def test_a_column_is_found_in_another_case_only_when_that_is_unambiguous():
    data = Data([1], {"New Cases": [1], "Ab": [2], "aB": [3]})
    assert "new_cases" in data
    assert (data["new cases"], data["Ab"], data["aB"]) == (1, 2, 3)
    assert "ab" not in data
    with pytest.raises(DataError, match="no column 'ab'"):
        data["ab"]


def test_dates_survive_slices_frames_and_printing():
    data = Data(["2024-02-01", "2024-01-31", "2024-02-03"], {"cases": [2, 1, 4]})
    assert_holds(data[1:], JANUARY_31 + np.array([1, 3]), [2, 4], dated=True)
    assert_holds(Data.from_frame(data.to_frame()), data.times, [1, 2, 4], dated=True)
    assert data.to_frame().index[0] == pd.Timestamp("2024-01-31")
    assert "2024-02-03" in repr(data)


@pytest.mark.parametrize(
    ("value", "day_part"),
    [
        ("2024-01-31", 0),
        ("2024-01-31T06:00:00", 0.25),
        ("2024-01-31T07:00+01:00", 0.25),
        ("2024/1/31 18:00", 0.75),
        ("1/31/2024 6:00 PM", 0.75),
        ("1/31/2024 12:00:00 AM", 0),
        ("31.01.2024", 0),
        ("31-Jan-2024", 0),
        ("Wednesday, January 31st, 2024", 0),
        (datetime.date(2024, 1, 31), 0),
        (datetime.datetime(2024, 1, 31, 12), 0.5),
        (np.datetime64("2024-01-31"), 0),
        (np.datetime64("2024-01-31T12", "ns"), 0.5),
        (pd.Timestamp("2024-01-31 01:00", tz="America/New_York"), 0.25),
        (pd.Period("2024-01-31"), 0),
    ],
)
def test_a_date_is_days_since_1970(value, day_part):
    assert as_time(value) == (JANUARY_31 + day_part, True)
    assert as_times(pd.Index([value]))[0] == JANUARY_31 + day_part


def test_numbers_and_durations_are_not_dates():
    assert as_time(2024) == (2024.0, False)
    times, dated = as_times(pd.to_timedelta([36, 12], unit="h"))
    assert (times.tolist(), dated) == ([1.5, 0.5], False)


def test_days_turn_back_into_dates():
    dates = np.array(["1665-06-19", "2024-01-31T08:20:01"], "datetime64[ms]")
    np.testing.assert_array_equal(to_dates(as_times(dates)[0]), dates)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Data([], {}), "at least one"),
        (lambda: Data([1, NAN], {}), "Row 2 of the times is blank"),
        (lambda: Data(pd.to_datetime(["2024-01-31", None]), {}), "Row 2 of the times is blank"),
        (lambda: Data([1, "2024-01-31"], {}), "Row 2 .* among numbers"),
        (lambda: Data([1, 2], {"y": [1]}), "one value per time"),
        (lambda: Data([1, 2], {"y": [1, np.inf]})["y"], "Row 2 of column 'y' is infinite"),
        (lambda: Data([1], [1]), "dict of columns"),
        (lambda: Data([1], {})[1:], "none of the 1 rows"),
        (lambda: Data([1], {})[0], "slice of rows"),
        (lambda: Data.from_frame(pd.DataFrame()), "empty"),
        (lambda: as_time([1, 2], "t0"), "t0 as one number or date"),
        (lambda: as_time("soon", "t0"), "^t0 holds 'soon'"),
        (lambda: as_time(None, "t0"), "^t0 is blank"),
        (lambda: read_csv(pd.DataFrame()), "from_frame"),
    ],
)
def test_mistakes_in_memory_are_named(make, message):
    with pytest.raises(DataError, match=message):
        make()


def test_a_frame_gives_its_times_from_a_column_or_its_index():
    frame = pd.DataFrame({"cases": [3, NAN, 1200], "when": [1, 2, 4]})
    assert_holds(Data.from_frame(frame, "When"))
    assert_holds(Data.from_frame(frame.set_index("when")))
    frame.index = pd.date_range("2024-01-31", periods=3)
    assert_holds(Data.from_frame(frame), JANUARY_31 + np.arange(3), dated=True)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "|"),
        " Time , CASES \n 1 , 3\n\n2, n/a\n,\n4 ,1.2e3",
        '"time","cases"\n"1","3"\n"2","-"\n"4","1,200"\n',
        "time;cases\n1,0;3\n2;NA\n4;1.200\n",
        "time\tcases\n1\t3\n2\n4\t1\u202f200\n",
        "sep=;\ntime;cases;\n1;3;\n2;;\n4;1'200;\n;;\n",
        "# time cases\n1  3\n# 3 9\n2  nan\n  4  1200\n",
        "cases,day\n1200,4\n3,1\n,2\n",
        "Smallpox, by day\n1967\nPopulation,120\n\n" + PLAIN.replace("time", "day"),
        "# Made by hand, twice\nWhen,What\n" + PLAIN + "Total,1203\nSource: a clinic\n",
        "Time (days),cases\ndays,count\n1,3\n2,\n4,1200\n",
        "when,cases\n(d),(n)\n1,3\n2,\n4,1200\n",
        ",time,cases\n0,1,3\n1,2,\n2,4,1200\n",
        "time,cases\n1,3\ntime,cases\n2,\n4,1200\n",
        'site,time,cases,note\n#A,1,3,"a; b,\nc"\nB,2,,5" wide\nC,4,1200\n',
        "date,time,cases\n01/02/2024,1,3\n02/02/2024,2,\n04/02/2024,4,1200\n",
        "time,cases,2019\n1,3,0\n2,,0\n4,1200,0\n",
    ],
)
def test_one_table_saved_in_many_ways(text):
    assert_holds(read(text))


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text(PLAIN, encoding="utf-8-sig")
    assert_holds(read_csv(path))
    assert_holds(read_csv(str(path)))
    with path.open(encoding="utf-8") as file:
        assert_holds(read_csv(file))


def test_a_code_page_can_be_named():
    name = "\u0447\u0438\u0441\u043b\u043e"
    assert read(f"time,{name}\n1,2".encode("cp1251"), encoding="cp1251").columns == (name,)


@pytest.mark.parametrize(
    ("text", "options", "cases"),
    [
        ("t;cases\n1;1,234\n2;2,500", {}, [1.234, 2.5]),
        ("t\tcases\n1\t1.234\n2\t2.500", {}, [1.234, 2.5]),
        ("t,cases\n1,987\n2,1.234", {}, [987, 1.234]),
        ("t;cases\n1;0.5\n2;1.234", {}, [0.5, 1.234]),
        ("t;cases\n1;1.234.567\n2;1.234", {}, [1234567, 1234]),
        ("t;cases\n1;987\n2;1.234", {"decimal": ","}, [987, 1234]),
        ("t;cases\n1;987\n2;1.234", {"decimal": "."}, [987, 1.234]),
        ('t,cases\n1,"0,5"\n2,"1,234"', {}, [0.5, 1.234]),
        ('t,cases\n1,"1,23,456"\n2,"\u22121,234.5"', {}, [123456, -1234.5]),
        ("t,cases\n1,\uff11\uff0e\uff15\n2,.5", {}, [1.5, 0.5]),
        ("t,cases\n1,TRUE\n2,FALSE", {}, [1, 0]),
    ],
)
def test_what_a_mark_in_a_number_means(text, options, cases):
    assert_holds(read(text, **options), [1, 2], cases)


@pytest.mark.parametrize(
    ("first", "second", "options", "days"),
    [
        ("31/01/2024", "01/02/2024", {}, [0, 1]),
        ("01/31/2024", "02/01/2024", {}, [0, 1]),
        ("01/02/2024", "02/02/2024", {"dayfirst": True}, [1, 2]),
        ("01/02/2024", "02/02/2024", {"dayfirst": False}, [-29, 2]),
        ("2024-02", "2024-03", {}, [1, 30]),
        ("2024-W05", "2024-W06", {}, [-2, 5]),
    ],
)
def test_the_order_of_day_and_month(first, second, options, days):
    data = read(f"id,onset,cases\n1,{first},5\n2,{second},6", **options)
    assert_holds(data, JANUARY_31 + np.array(days), [5, 6], dated=True)


def test_eight_digit_dates_are_not_taken_for_numbers():
    data = read("date,cases\n20240131,5\n20240201,6")
    assert_holds(data, [JANUARY_31, JANUARY_31 + 1], [5, 6], dated=True)


def test_a_spreadsheets_day_numbers_are_read_as_dates_with_a_warning():
    with pytest.warns(RunWarning, match="45322 is 2024-01-31"):
        assert_holds(read("Date,cases\n45322,5"), [JANUARY_31], [5], dated=True)
    assert_holds(read("time,cases\n45322,5"), [45322], [5])


def test_a_two_digit_year_is_read_with_a_warning():
    with pytest.warns(RunWarning, match="'8/13/71' is read as 1971-08-13"):
        assert read("date,cases\n8/13/71,1").times == as_time("1971-08-13")[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\ntime,cases\n2,7\n1,<5", "Row 5 of column 'cases' holds '<5'.*blank"),
        ("time,cases\n1,5%", "Row 2 of column 'cases' holds '5%'"),
        ("time,cases\n1,5\u00b2", "Row 2 of column 'cases'"),
        ("time,cases\n1,5\n#REF!,6", "Row 3 of the time column 'time'"),
        ("time,cases\nabout 1,5\n2,6", "Row 2 of the time column 'time'"),
        ("time,cases\n1,5\n,6", "Row 3 of the time column 'time' is blank"),
        ("time,cases\n1,5\n2;6", "Row 3 of the time column 'time' holds '2;6'"),
        ("date,cases\n2024-01-30,5\n2024-01-31;12", "Row 3 of the time column 'date'"),
        ("date,cases\n01/01/2024,1\n01/02/2024,1", "Row 3 of the time column 'date'.*dayfirst="),
        ("date,cases\n13/01/2024,1\n01/14/2024,1", "Row 3 .* the day first"),
        ("date,cases\n28/02/2023,1\n29/02/2023,1", "Row 3 .* no date"),
        ("date,cases\n31/12/49,1\n13/01/50,1", "century"),
        ("time;cases\n1;987\n2;1.234", "Row 3 of column 'cases' holds '1.234'.*decimal="),
        ("time\tcases\n1\t987\n2\t1,234", "Row 3 of column 'cases' holds '1,234'.*decimal="),
        ("time;cases\n1;1,5\n2;2.5", "Row 2 of column 'cases'.*same mark"),
        ("time,cases\n1,3\n2,1,200", "Row 3 has 3 cells"),
        ("time,cases,\n1,3,\n2,1,200", "Row 3 has 3 cells"),
        ("time cases deaths\n1 3 0\n2 1", "Row 3 has 2 cells"),
        ('time,cases,note\n1,3,"open\n2,4,', "Row 2 opens a quote"),
        ("time,cases,cases\n1,2,3", "Two columns are called 'cases'"),
        ("day,hour,cases\n1,1,5\n1,2,6", "'day', 'hour'.*time="),
        ("size,cases\n5,1\n3,2", "not in order.*time="),
        (",total,cases\n1,5,5\n3,7,2", "first column has no name"),
        ("1,3\n2,4", "needs a header"),
        ("time,cases\n", "no rows of data"),
        ("", "no table"),
        (b"\x1f\x8b\x08\x00\x00", "not text"),
        (b"\xd0\xcf\x11\xe0", "Save the table as CSV"),
        (b"PK\x03\x04", "damaged workbook"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_place(text, message):
    with pytest.raises(DataError, match=message):
        read(text)["cases"]


def test_a_workbook_with_a_title_a_margin_and_dates():
    rows = [["Outbreak"], [], [None, "Date", "Cases"]]
    for day, cases in [(1, 3), (2, "n/a"), (4, "1 200")]:
        rows.append([None, datetime.date(2024, 2, day), cases])
    data = read(workbook(notes=[["Read me"]], counts=rows))
    assert_holds(data, JANUARY_31 + np.array([1, 2, 4]), dated=True)


def test_a_workbook_of_two_tables_asks_which():
    content = workbook(a=[["t", "cases"], [1, 1.234]], b=[["t", "cases"], [1, "=A2*2"]])
    with pytest.raises(DataError, match=r"'a', 'b'.*sheet="):
        read(content)
    assert_holds(read(content, sheet="a"), [1], [1.234])
    with pytest.raises(DataError, match=r"Row 2 of column 'cases'.*no saved result"):
        read(content, sheet="b")["cases"]


def test_a_missing_excel_library_gives_its_command(monkeypatch):
    content = workbook()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read(content)


@given(
    rows=st.lists(
        st.tuples(st.integers(0, 2000), st.none() | st.floats(-1e9, 1e9)), min_size=1, max_size=8
    ),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,"]),
    grouped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    title=st.sampled_from(["", "F\u00e4lle, 2024\n", "Report; draft\n\n"]),
    missing=st.sampled_from(["", "NA", "n/a", "-"]),
    dated=st.booleans(),
)
def test_a_saved_table_reads_back(rows, marks, grouped, encoding, title, missing, dated):
    separator, decimal = marks
    lines = [f"Time{separator}Cases"]
    for time, value in rows:
        number = missing if value is None else format(value, ",.2f" if grouped else ".2f")
        if decimal == ",":
            number = number.translate(str.maketrans(",.", ".,"))
        cell = f'"{number}"' if separator in number else number
        lines.append(f"{np.datetime64(time, 'D') if dated else time}{separator}{cell}")
    rows = sorted(rows, key=lambda row: row[0])
    cases = [NAN if value is None else round(value, 2) for _, value in rows]
    data = read((title + "\r\n".join(lines)).encode(encoding))
    assert_holds(data, [time for time, _ in rows], cases, dated)


@given(st.binary(max_size=30) | st.text('t1203,;.-/ "#\n\t', max_size=40).map("t,y\n".__add__))
def test_any_content_is_read_or_refused(content):
    try:
        outcome = repr(read(content))
    except (DataError, RunWarning) as error:
        outcome = str(error)
    assert re.match(r"Data with|Row \d|The|Two|This|Years", outcome)


def test_printed_data_say_which_columns_are_set_aside():
    data = Data([1, 2], {"cases": [3, "about 7"], "deaths": [0, 1]})
    assert "Set aside: Row 2 of column 'cases' holds 'about 7'" in repr(data)

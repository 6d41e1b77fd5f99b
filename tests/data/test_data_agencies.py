"""Tables as health agencies and instruments write them, as text, workbooks and DataFrames."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from data.test_data import read, workbook
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxssm.data.table import Data
from jaxssm.data.time.conversion import as_time
from jaxssm.runtime.errors import DataError, RunWarning


def typed(cell):
    """What a spreadsheet makes of a cell that is typed into it."""
    if cell.count(":") == 2 and cell.replace(":", "").isdecimal():
        hours, minutes, seconds = map(int, cell.split(":"))
        return datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    try:
        return float(cell) if "_" not in cell else cell
    except ValueError:
        return cell or None


def from_workbook(text, **options):
    rows = [list(map(typed, row)) for row in csv.reader(io.StringIO(text))]
    return read(workbook(table=rows), **options)


def from_frame(text, **options):
    return Data.from_frame(pd.read_csv(io.StringIO(text)), **options)


every_route = pytest.mark.parametrize("route", [read, from_workbook, from_frame])
both_files = pytest.mark.parametrize("route", [read, from_workbook])


def table(header, cells):
    """Rows, separated by semicolons, whose cases count up from 0."""
    return f"{header},cases\n" + "".join(f"{c},{i}\n" for i, c in enumerate(cells.split(";")))


def day(date):
    return float(np.datetime64(date, "D").astype(int))


def assert_series(data, times, dated):
    np.testing.assert_allclose(data.times, times, rtol=1e-15)
    assert data["cases"].tolist() == list(range(len(times)))
    assert data.dated is dated


@every_route
@pytest.mark.parametrize(
    ("header", "cells", "options", "first"),
    [
        ("YEAR,WEEK", "2019,51;2019,52;2020,1;2020,2", {"time": "WEEK"}, "2019-12-16"),
        ("YEAR,WEEK", "2019,51;2019,52;2020,1;2020,2", {}, "2019-12-16"),
        ("year,week", "2019,5.2E+01;2020,1.0E+00", {}, "2019-12-23"),
        ("week,year", "52,2019;1,2020", {}, "2019-12-23"),
        ("year,week", "2024,1;2024,2", {}, "2024-01-01"),
        ("week,year", "1,2024;2,2024", {"weeks": "mmwr"}, "2023-12-31"),
        ("year_week", "2021-01;2021-02;2021-03", {}, "2021-01-04"),
        ("week", "202051;202052;202053;202101", {}, "2020-12-14"),
        ("period", "202052;202053;202101", {}, "2020-12-21"),
        ("period", "2021-01;2021-02", {"weeks": "iso"}, "2021-01-04"),
        ("country,YearWeekISO", "AT,2020-W53;AT,2021-W01", {}, "2020-12-28"),
        ("when", "2026W01;2026W02", {}, "2025-12-29"),
        ("Meldewoche", "KW52/2025;KW1/2026", {}, "2025-12-22"),
        ("Meldejahr,MW", "2026,1;2026,2", {}, "2025-12-29"),
        ("epiweek", "201501;201502", {}, "2015-01-04"),
        ("epiweek", "201553;201601", {}, "2015-12-28"),
        ("mmwr_week", "2015-W01;2015-W02", {}, "2015-01-04"),
        ("year,week", "2014,52;2014,53;2015,1", {}, "2014-12-21"),
        ("year,week", "2014,52;2015,1", {}, "2014-12-22"),
        ("year,week", "2015,52;2016,1", {}, "2015-12-27"),
        ("REGION,YEAR,WEEK,ILITOTAL", "X,2015,1,7;X,2015,2,8", {}, "2015-01-04"),
        ("Current MMWR Year,MMWR WEEK", "2025,53;2026,1", {}, "2025-12-28"),
        ("season,week", "2019/20,52;2019/20,1;2019/20,2", {}, "2019-12-23"),
        ("as_of,year,week", "2024-05-01,2024,1;2024-05-01,2024,2", {}, "2024-01-01"),
        ("year,week,week_ending", "2015,1,2015-01-10;2015,2,2015-01-17", {}, "2015-01-10"),
        (
            "ISO_YEAR,ISO_WEEK,MMWR_YEAR,MMWR_WEEK",
            "2015,1,2014,53;2015,2,2015,1",
            {"time": "MMWR_WEEK"},
            "2014-12-28",
        ),
    ],
)
def test_weeks_become_dates_seven_days_apart(route, header, cells, options, first):
    times = day(first) + 7 * np.arange(cells.count(";") + 1)
    assert_series(route(table(header, cells), **options), times, dated=True)


@settings(max_examples=40)
@given(
    first=st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)),
    calendar=st.sampled_from(["iso", "mmwr"]),
    layout=st.sampled_from([("year,week", "{},{}"), ("week", "{}{:02}"), ("yr_wk", "{}-{:02}")]),
)
def test_numbered_weeks_give_back_their_first_days(first, calendar, layout):
    starts = pd.date_range(first, periods=60, freq="W-MON" if calendar == "iso" else "W-SUN")
    # A week belongs to the year of its fourth day.
    middles = starts + pd.Timedelta(days=3)
    cells = ";".join(layout[1].format(d.year, (d.day_of_year + 6) // 7) for d in middles)
    data = read(table(layout[0], cells), weeks=calendar)
    assert_series(data, [day(start) for start in starts], dated=True)


@every_route
@pytest.mark.parametrize(
    ("header", "cells", "options", "times"),
    [
        ("week", "51;52;1;2", {}, [51, 52, 53, 54]),
        ("Epi Week", "W52;W53;W01", {}, [52, 53, 54]),
        ("week", "1;26;52;104", {}, [1, 26, 52, 104]),
        ("week,year", "1,2024;2,2024", {}, [1, 2]),
        ("year,week", "2024,1;2024,2", {"time": "week"}, [1, 2]),
        ("week,year", "1,2023;2,2023;3,2024", {}, [1, 2, 3]),
        ("season,week", "2019/20,0;2019/20,30", {}, [0, 30]),
        ("x,MW,start", "1,40,08:00;2,12,07:00", {}, [1, 2]),
        ("time", "202001;202002", {}, [202001, 202002]),
    ],
)
def test_weeks_that_stay_numbers(route, header, cells, options, times):
    assert_series(route(table(header, cells), **options), times, dated=False)


def test_week_numbers_wrap_in_any_arrangement():
    assert read(table("week", "2;1;52;51"))["cases"].tolist() == [3, 2, 1, 0]
    assert read(table("week", "17;52;3;30"))["cases"].tolist() == [2, 0, 3, 1]
    data = read(table("week,replicate", "52,1;1,1;52,2;1,2"))
    assert (data.times.tolist(), data["cases"].tolist()) == ([52, 52, 53, 53], [0, 2, 1, 3])
    with pytest.warns(RunWarning, match="successive years"):
        data = read(table("week", ";".join(map(str, [*range(1, 53)] * 2))))
    assert_series(data, range(1, 105), dated=False)


@every_route
@pytest.mark.parametrize(
    ("header", "cells", "dates"),
    [
        ("year,month", "2023,12;2024,1", ["2023-12-01", "2024-01-01"]),
        ("day,month,year", "31,1,2024;1,2,2024", ["2024-01-31", "2024-02-01"]),
        ("year_month", "202312;202401", ["2023-12-01", "2024-01-01"]),
        ("month", "2021-01;2021-02", ["2021-01-01", "2021-02-01"]),
    ],
)
def test_months_and_days_are_joined_to_their_years(route, header, cells, dates):
    assert_series(route(table(header, cells)), list(map(day, dates)), dated=True)


@every_route
@pytest.mark.parametrize(
    ("header", "cells", "options", "message"),
    [
        ("year,week", "2026,1;2026,2", {}, "2025-12-29 .* 2026-01-04 .*weeks='mmwr'"),
        ("year,week", "2019,52;2019,53", {}, "week 53 of 2019"),
        ("iso_week", "201452;201453", {}, "week 53 of 2014, which is not in the ISO"),
        ("year,week", "2024,0;2024,1", {}, "week 0 of 2024"),
        ("year,week", "2019,51;2019,52;2019,1", {}, "the year is still 2019"),
        ("year,week", "2019,;2020,1", {}, "of the time column 'week' is blank"),
        ("year,week", "19,52;20,1", {}, "year in full"),
        ("week", "50;51;2;3", {}, "start again at New Year.*'year'"),
        ("season,week", "2019/20,30;2019/20,31", {"weeks": "iso"}, "either year of its season"),
        ("week", "2021-01;soon", {}, "'soon', which is no week"),
        ("week", "1;2", {"weeks": "cdc"}, "weeks must be one of 'iso', 'mmwr'"),
        ("time", "1;2", {"time_unit": "hours"}, "plain numbers"),
        ("time", "11:30 PM;11:45 PM;12:00 AM", {}, "past midnight"),
        ("time", "0:15:00;later", {}, "'later' among elapsed times"),
    ],
)
def test_times_in_doubt_are_refused(route, header, cells, options, message):
    with pytest.raises(DataError, match=message):
        route(table(header, cells), **options)


@pytest.mark.parametrize("name", [None, "reported"])
@pytest.mark.parametrize("write", [lambda date: date, str, lambda date: f"{date:%d %b %Y}"])
def test_an_index_of_dates_is_the_time(name, write):
    index = pd.Index([write(datetime.date(2024, 3, d)) for d in (1, 2, 3)], name=name)
    data = Data.from_frame(pd.DataFrame({"cases": [1, 4, 9], "deaths": [0, 0, 1]}, index=index))
    assert data.times.tolist() == [day("2024-03-01") + d for d in range(3)]
    assert data.columns == ("cases", "deaths")


@every_route
@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("date,day", "2943,1;2944,2;2945,3", "'date', which holds no dates, and 'day'"),
        ("time,day", "1,1;2,2;3,9", "'time', which disagrees with 'day'"),
        ("day,date", "1,2024-03-01;2,2024-03-08", "'day', which disagrees with 'date'"),
        ("onset,report", "2024-03-01,2024-03-03;2024-03-02,2024-03-04", "with 'report'"),
        ("year,week", "2020,9;2021,3;2022,5", "'year', which disagrees with 'week'"),
        ("month", "11;12;1;2", "start again"),
    ],
)
def test_times_that_may_be_the_wrong_ones_get_a_warning(route, header, cells, message):
    with pytest.warns(RunWarning, match=message):
        route(table(header, cells))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("date,day", "2024-01-30,30;2024-01-31,31;2024-02-01,1"),
        ("date,week", "2019-12-16,51;2019-12-23,52;2019-12-30,1"),
        ("date,t2,year", "2023-12-31,1,2023;2024-01-01,5,2024;2024-01-02,2,2024"),
        ("week_start,week_end", "2024-01-01,2024-01-07;2024-01-08,2024-01-14"),
    ],
)
def test_columns_that_agree_with_the_dates_get_no_warning(header, cells):
    dates = [day(row[:10]) for row in cells.split(";")]
    assert_series(read(table(header, cells)), dates, dated=True)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Pacific/Auckland"])
@pytest.mark.parametrize("hour", [0, 9, 23])
def test_daily_times_with_a_zone_keep_their_dates_through_summer_time(zone, hour):
    index = pd.date_range(f"2024-03-01 {hour}:00", periods=45, tz=zone)
    frame = pd.DataFrame({"cases": range(45)}, index=index)
    for data in (Data.from_frame(frame), read(frame.to_csv())):
        assert np.floor(data.times[0]) == day("2024-03-01")
        np.testing.assert_allclose(np.diff(data.times), 1, atol=1e-11)
    assert as_time(index[0].normalize()) == (day("2024-03-01"), True)


def test_hourly_times_with_a_zone_keep_their_true_gaps():
    index = pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Berlin")
    hours = (Data(index, {}).times - day("2024-03-31")) * 24
    np.testing.assert_allclose(hours, [-1, 0, 1, 2, 3], atol=1e-9)


@every_route
@pytest.mark.parametrize(
    ("header", "cells", "options", "unit", "times"),
    [
        ("Time", "0:15:00;0:30:00;24:15:00", {}, "days", np.array([15, 30, 1455]) / 1440),
        ("Time", "0:15:00;24:15:00", {"time_unit": "hours"}, "hours", [0.25, 24.25]),
        ("Time (h)", "23:45:00.0;1.00:15:00", {}, "hours", [23.75, 24.25]),
        ("Time (mm:ss)", "0:30;90:00", {"time_unit": "minutes"}, "minutes", [0.5, 90]),
        ("Time (hh:mm)", "0:30;90:00", {"time_unit": "minutes"}, "minutes", [30, 5400]),
        ("Time", "0 h 15 min;24 h", {"time_unit": "hours"}, "hours", [0.25, 24]),
        ("Time", "0s;900s", {}, "seconds", [0, 900]),
        ("cycle,Elapsed", "1,0 days 12:00:00;2,1 days 12:00:00", {}, "days", [0.5, 1.5]),
    ],
)
def test_elapsed_times_in_a_stated_unit(route, header, cells, options, unit, times):
    data = route(table(header, cells), **options)
    assert_series(data, times, dated=False)
    assert f"with times in {unit}" in repr(data)


def test_hours_and_minutes_are_assumed_with_a_warning():
    with pytest.warns(RunWarning, match="'24:15' is read as hours and minutes"):
        assert_series(read(table("Time", "0:15;24:15"), time_unit="hours"), [0.25, 24.25], False)


def test_a_workbooks_clock_format_runs_past_a_day():
    rows = [["Time", "cases"], [datetime.time(6), 0], [datetime.datetime(1900, 1, 1, 6), 1]]
    assert_series(read(workbook(plate=rows)), [0.25, 1.25], dated=False)


def test_times_of_day_join_their_dates():
    data = read(table("date,time", "2024-03-01,6:00 PM;2024-03-02,06:00"))
    assert_series(data, day("2024-03-01") + np.array([0.75, 1.25]), dated=True)


PLATE = "Time,A1,A2\n0:15:00,0.09,0.10\n0:30:00,0.11,0.12\n0:45:00,0.15,0.17\n"


@both_files
@pytest.mark.parametrize("options", [{}, {"time": "Time"}])
@pytest.mark.parametrize(
    "text",
    [
        "Instrument,Reader 2\nPlate,96 wells\nDate,2024-03-01\n\nWavelength,600\nReads,3\n\n"
        + PLATE,
        "Date,2024-03-01\nTime,10:32:11 AM\nTemperature,37,37.2\n600\n" + PLATE,
        "Date,Time,User\n2024-03-01,10:32,Ann\n\nGain,Flashes\n50,25\n\n" + PLATE,
        "Layout\n,1,2\nA,blank,strain\n\n" + PLATE + "\nResults\nWell,A1,A2\nMax V,1.2,1.3\n",
        PLATE + "\nEnd Time:,2024-03-01 12:00\n",
        "Mode,Absorbance\nCycle Nr.,1,2,3\nTime,0:15:00,0:30:00,0:45:00\n"
        "A1,0.09,0.11,0.15\nA2,0.10,0.12,0.17\n",
    ],
)
def test_a_table_among_an_instruments_settings(route, text, options):
    data = route(text, **options)
    np.testing.assert_allclose(data.times * 1440, [15, 30, 45], rtol=1e-15)
    assert data.to_frame().to_dict("list") == {"A1": [0.09, 0.11, 0.15], "A2": [0.1, 0.12, 0.17]}


@pytest.mark.parametrize(
    "text",
    [
        PLATE + "\nFluorescence\nTime,B1,B2\n0:15:00,5,6\n0:30:00,7,8\n",
        "date,cases\n2024-01-01,1\nholiday,closed\n2024-01-03,1\n2024-01-04,2\n",
    ],
)
def test_no_rows_with_times_are_dropped_in_silence(text):
    with pytest.raises(DataError, match=r"Row \d of the time column"):
        read(text)


@every_route
def test_dates_across_the_header(route):
    with pytest.warns(RunWarning, match="two digits"):
        data = route("place,3/13/24,3/14/24,3/15/24\nNorth,1,4,9\nSouth,0,2,3\n")
    assert data.times.tolist() == [day("2024-03-13") + d for d in range(3)]
    assert data.to_frame().to_dict("list") == {"North": [1, 4, 9], "South": [0, 2, 3]}


@every_route
@pytest.mark.parametrize(
    ("text", "times", "names"),
    [
        (
            "Province/State,Country/Region,Lat,1/22/2020,1/23/2020\n"
            ",Chad,15.4,1,2\nOntario,Canada,51.2,3,4\nQuebec,Canada,52.9,5,6",
            [day("2020-01-22"), day("2020-01-23")],
            ("Chad", "Ontario, Canada", "Quebec, Canada"),
        ),
        ("age,2020_53,2021_1\n0-4,1,2\n5-9,3,4", [18624, 18631], ("0-4", "5-9")),
        (",2024-01-01,2024-01-02\nA,1,2\nB,3,4", [19723, 19724], ("A", "B")),
        ("Time [s],0,900\nA1,1,2\nA2,3,4", [0, 900], ("A1", "A2")),
    ],
)
def test_the_rows_of_a_wide_table_are_named(route, text, times, names):
    data = route(text)
    assert (data.times.tolist(), data.columns) == (times, names)
    assert data[names[1]].tolist() == [3, 4]


def test_a_wide_frame_takes_its_names_from_the_index():
    frame = pd.DataFrame([[1, 2], [3, 4]], ["a", "b"], pd.date_range("2024-03-01", periods=2))
    assert Data.from_frame(frame)["b"].tolist() == [3, 4]


REGIONS = (
    "date,region,in_hospital\n2024-03-02,North,5\n2024-03-02,South,400\n"
    "2024-03-03,North,6\n2024-03-03,South,410\n"
)


@every_route
def test_pooled_rows_that_a_label_tells_apart(route):
    with pytest.warns(RunWarning, match="replicate.*'region' tells them apart"):
        assert route(REGIONS)["in_hospital"].tolist() == [5, 400, 6, 410]
    assert len(route(REGIONS.replace("region", "replicate"))) == 4
    assert len(route(REGIONS.replace("South", "North"))) == 4
    with pytest.warns(RunWarning, match="'site' tells"):
        Data([2, 1, 2, 1], {"site": ["a", "a", "b", "b"], "y": [1, 2, 3, 4]})


@every_route
@pytest.mark.parametrize(
    "text",
    [
        "id,onset,sex,age\n1,2024-03-01,F,34\n2,2024-03-01,M,8\n3,2024-03-04,F,61",
        "date,town\n2024-03-01,Eyam\n2024-03-01,Eyam\n2024-03-02,Eyam",
        "case_id,onset,weight\nA1,2024-03-01,70\nA2,2024-03-01,55",
    ],
)
def test_a_line_list_is_to_be_counted(route, text):
    with pytest.warns(RunWarning, match="line list.*Count the cases"):
        data = route(text)
    with pytest.raises(DataError, match=r"no column 'cases'.*Count the cases"):
        data["cases"]


def test_a_line_list_that_cannot_be_read_is_to_be_counted_too():
    with pytest.raises(DataError, match=r"blank.*Count the cases"):
        read("id,onset,sex\n1,2024-03-01,F\n2,,M")
    with pytest.raises(DataError, match="count the cases"):
        read("onset\n2024-03-01\n2024-03-01")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_noise_is_removed(dtype):
    steps = np.arange(1, 100, dtype=dtype)
    data = Data(steps * dtype(0.1), {"cases": steps * dtype(0.01) * 100})
    assert data.times.tolist() == [step / 10 for step in range(1, 100)]
    assert data["cases"].tolist() == list(range(1, 100))


def test_noise_does_not_split_replicates_and_real_digits_are_kept():
    assert len(set(Data([1 / 3, 1 - 2 / 3], {}).times)) == 1
    assert read(f"t,cases\n{0.1 * 3},{0.07 * 100}").to_frame()["cases"].to_dict() == {0.3: 7}
    for values in ([1, 1e-20], [7.000001, 8], [0.5, 7.000000000000001]):
        assert Data(values, {"y": values})["y"].tolist() == sorted(values)


def test_an_empty_cell_with_a_format_is_not_visited(monkeypatch):
    book = openpyxl.load_workbook(io.BytesIO(workbook(a=[["t", "cases"], [1, 0], [2, 1, "note"]])))
    book["a"]["Z20000"].number_format = "0.00"
    book.save(content := io.BytesIO())
    made = []
    for kind in (openpyxl.cell.Cell, openpyxl.cell.ReadOnlyCell):

        def counted(*arguments, make=kind.__init__, **keywords):
            made.append(make(*arguments, **keywords))

        monkeypatch.setattr(kind, "__init__", counted)
    assert_series(read(content.getvalue()), [1, 2], dated=False)
    assert 0 < len(made) < 100

"""Dates as the time column."""

import datetime

import pytest

import ecoobs as eo


@pytest.fixture
def read(tmp_path):
    def read(dates, **options):
        path = tmp_path / "counts.csv"
        path.write_text("date;hare\n" + "".join(f"{date};5\n" for date in dates))
        return eo.read_counts(path, **options)

    return read


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"),
        *("%d %B %Y", "%B %d, %Y", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00Z", "%m/%d/%Y 12:00 AM"),
    ],
)
def test_each_spelling_gives_the_same_days(read, form):
    dates = [datetime.date(2024, 2, 3), datetime.date(2024, 2, 17), datetime.date(2024, 3, 2)]
    data = read([date.strftime(form) for date in dates], time_unit="day")
    assert (data.index.name, list(data.index)) == ("date", [0, 14, 28])
    assert data.attrs["start"] == "2024-02-03"


@pytest.mark.parametrize(
    ("dates", "unit", "elapsed"),
    [
        (["2024-02-03", "2024-02-17"], "weeks", 2),
        (["2024-02-03 06:00", "2024-02-03 18:00"], "day", 0.5),
        (["2024-03-30T12:00+01:00", "2024-03-31T12:00+02:00"], "hour", 23),
        (["2023-06-15", "2024-06-15"], "year", 1),
        (["2023-02-01", "2023-02-15"], "month", 0.5),
        (["2023-04-30", "2023-05-31"], "month", 1),
        (["2023-11", "2024-01"], "month", 2),
        (["202311", "202401"], "month", 2),
        (["11.2023", "01.2024"], "month", 2),
        (["Nov 2023", "Jan 2024"], "month", 2),
        (["1500-01-01", "1502-01-01"], "year", 2),
    ],
)
def test_time_runs_from_the_first_date(read, dates, unit, elapsed):
    assert list(read(dates, time_unit=unit).index) == [0, elapsed]


def test_a_spreadsheets_day_numbers_are_dates(read):
    data = read(["45292", "45658"], time_unit="year")
    assert (list(data.index), data.attrs["start"]) == ([0, 1], "2024-01-01")


@pytest.mark.parametrize(("dayfirst", "days"), [(True, 29), (False, 1)])
def test_dayfirst_settles_the_order(read, dayfirst, days):
    data = read(["01/02/2024", "01/03/2024"], time_unit="day", dayfirst=dayfirst)
    assert list(data.index) == [0, days]


@pytest.mark.parametrize(
    ("dates", "unit", "message"),
    [
        (["2024-02-03", "2024-02-17"], None, "Line 2.*holds dates.*time_unit="),
        (["45292", "45658"], None, "Line 2.*holds dates.*time_unit="),
        (["01/01/2024", "01/03/2024"], "day", "Line 3: '01/03/2024'.*dayfirst=True or"),
        (["13/02/2024", "02/14/2024"], "day", "Line 3: '02/14/2024'.*with dayfirst=True"),
        (["2023-02-28", "2023-02-29"], "day", "Line 3: '2023-02-29'.*not a date"),
        (["2001-01-01", "2002", "2003-01-01"], "year", "Line 3: '2002'.*not a date"),
        (["2001-01-01", "9999-12-31"], "year", "Line 3: '9999-12-31'.*not a date"),
        (["2001/02", "2002/03"], "year", "Line 2: '2001/02'.*season"),
    ],
)
def test_doubtful_dates_are_refused(read, dates, unit, message):
    with pytest.raises(eo.EcoobsError, match=message):
        read(dates, time_unit=unit)


def test_two_digit_years_are_announced(read):
    with pytest.warns(eo.EcoobsWarning, match="Line 2.*15 June 1999"):
        assert list(read(["15/06/99", "15/06/01"], time_unit="year").index) == [0, 2]


def test_a_unit_does_not_rescale_numbers(read):
    with pytest.warns(eo.EcoobsWarning, match="converts dates only"):
        assert list(read([7, 14], time_unit="week").index) == [7, 14]


def test_times_of_day_in_a_column_of_their_own_are_pointed_out(tmp_path):
    (tmp_path / "a.csv").write_text("date,time,hare\n2024-01-01,08:00,3\n2024-01-02,20:00,4\n")
    with pytest.warns(eo.EcoobsWarning, match="times of day in column 'time' are not used"):
        assert list(eo.read_counts(tmp_path / "a.csv", time_unit="hour").index) == [0, 24]


@pytest.mark.parametrize(
    ("content", "unit", "elapsed"),
    [
        ("year,month,hare\n2023,11,5\n2023,12,6\n2024,2,7", "month", [0, 1, 3]),
        ("Month,Yr,hare\nNov,2023,5\ndecember,2023,6\nFeb.,2024,7", "month", [0, 1, 3]),
        ("year,month,hare\n2023.0,1.0,5\n2023.0,7.0,6\n2024.0,1.0,7", "year", [0, 0.5, 1]),
        ("Tag,Monat,Jahr,hare\n28,2,2024,5\n1,3,2024,6\n2,3,2024,7", "day", [0, 2, 3]),
        ("year,doy,hare\n2023,364,5\n2024,1,6\n2024,10,7", "day", [0, 2, 11]),
        ("year,mo,day,hour,hare\n2024,1,1,6,5\n2024,1,1,18,6\n2024,1,2,6,7", "day", [0, 0.5, 1]),
    ],
)
def test_columns_of_year_month_and_day_make_one_date(tmp_path, content, unit, elapsed):
    (tmp_path / "a.csv").write_text(content)
    data = eo.read_counts(tmp_path / "a.csv", time_unit=unit)
    assert data.to_dict() == {"hare": dict(zip(elapsed, [5, 6, 7], strict=True))}
    with pytest.warns(eo.EcoobsWarning) as caught:
        eo.read_counts(tmp_path / "a.csv")
    assert "time_unit=" in str(caught[0].message)


@pytest.mark.parametrize("row", ["2023,13,1", "2023,2,30", "2023,,1", "2023,2,"])
def test_parts_that_make_no_date_are_refused(tmp_path, row):
    (tmp_path / "a.csv").write_text(f"year,month,day,hare\n2023,1,1,5\n{row},6\n")
    with pytest.raises(eo.EcoobsError, match="Line 3.*not a (full )?date"):
        eo.read_counts(tmp_path / "a.csv", time_unit="day")


def test_a_date_alone_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("year,month\n2023,1\n2023,2\n")
    with pytest.raises(eo.EcoobsError, match="Add a column of counts"):
        eo.read_counts(tmp_path / "a.csv", time_unit="month")


@pytest.mark.parametrize(
    ("content", "elapsed", "others"),
    [
        ("year,month,days,hours,hare\n2024,1,3,4,5\n2024,2,9,6,6", [0, 31], ["days", "hours"]),
        ("year,month,mm,hare\n2024,1,3,5\n2024,2,11,6", [0, 31], ["mm"]),
        ("year,month,date,day,hare\n2024,1,1,Mon,5\n2024,1,3,Wed,6", [0, 2], ["day"]),
        ("year,doy,hour,hare\n2024,1,6,5\n2024,1,18,6", [0, 0.5], []),
    ],
)
def test_effort_and_rain_are_no_part_of_a_date(tmp_path, content, elapsed, others):
    (tmp_path / "a.csv").write_text(content)
    data = eo.read_counts(tmp_path / "a.csv", time_unit="day")
    assert (list(data.index), list(data)) == (elapsed, [*others, "hare"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,month,date,day,hare\n2024,1,9,1,5\n2024,1,11,3,6", "'date' or 'day'.*names="),
        ("year,doy,hare\n2023,365,5\n2023,366,6", "Line 3.*not a date"),
    ],
)
def test_parts_that_leave_the_date_open_are_refused(tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(eo.EcoobsError, match=message):
        eo.read_counts(tmp_path / "a.csv", time_unit="day")

"""Counts in workbooks."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import ecoobs as eo
from ecoobs.files.counts.grid import read_rows

HARE = [["year", "hare"], [2001, 1.234], [2002, 987]]
LYNX = [["year", "lynx"], [2001, 4], [2002, 6]]


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "counts.xlsx")
        return tmp_path / "counts.xlsx"

    return workbook


def test_the_table_is_found_and_its_numbers_need_no_decimal_mark(workbook):
    path = workbook(About=[["Counted in 2002"], ["plots", 4]], Counts=HARE)
    assert eo.read_counts(path)["hare"].to_dict() == {2001: 1.234, 2002: 987}


def test_a_sheet_is_chosen_by_name(workbook):
    path = workbook(Hare=HARE, Lynx=LYNX)
    assert list(eo.read_counts(path, sheet="Lynx")["lynx"]) == [4, 6]
    with pytest.warns(eo.EcoobsWarning, match="'Hare' and 'Lynx'.*sheet="):
        assert list(eo.read_counts(path)) == ["hare"]
    with pytest.raises(eo.EcoobsError, match="Did you mean 'Lynx'"):
        eo.read_counts(path, sheet="Lynks")


def test_a_sheet_as_people_lay_it_out(workbook):
    rows = [
        ["Vole survey"],
        [],
        [None, "date", "vole (per ha)", "owl"],
        [None, datetime.date(2021, 3, 5), 12, "1,5", None, "deep snow"],
        ["# no visit"],
        [None, datetime.datetime(2021, 3, 19), "#N/A", 2.125],
    ]
    data = eo.read_counts(workbook(Counts=rows), time_unit="week")
    assert (list(data), list(data.index)) == (["vole", "owl"], [0, 2])
    assert_array_equal(data, [[12, 1.5], [np.nan, 2.125]])


def test_text_is_reported_with_its_row(workbook):
    data = eo.read_counts(workbook(Counts=[[], *HARE, [2003, "#DIV/0!"]]))
    assert data.attrs["problems"]["hare"].startswith("Line 5: '#DIV/0!'")
    assert {type(cell) for cell in data["hare"]} == {str}


def test_a_formula_without_a_value_is_not_a_missing_count(workbook):
    with pytest.raises(eo.EcoobsError, match="Cell B4 of sheet 'Counts'.*save it again"):
        eo.read_counts(workbook(Counts=[*HARE, [2003, "=B3*2"]]))


def edited(path, change):
    book = openpyxl.load_workbook(path)
    change(book)
    book.save(path)
    return path


def test_a_merged_cell_holds_for_all_its_rows(workbook):
    rows = [["site", "year", "month", "hare"]]
    blocks = [(site, year) for year in (2001, 2002, 2003) for site in ("north", "south")]
    for site, year in blocks:
        rows += [[site, year, month, month + 100 * (site == "south")] for month in range(1, 13)]

    def merge(book):
        for top in range(2, len(rows), 12):
            for column in "AB":
                book["Counts"].merge_cells(f"{column}{top}:{column}{top + 11}")

    path = edited(workbook(Counts=rows), merge)
    data = eo.read_counts(path, where={"site": "north"}, time_unit="month")
    assert data["hare"].to_dict() == {month: month % 12 + 1 for month in range(36)}


def test_a_merged_count_is_not_counted_twice_but_a_merged_covariate_holds(workbook):
    def merge(book):
        for cells in ("B2:B3", "B4:B5", "C3:C4"):
            book["Counts"].merge_cells(cells)

    rows = [["year", "area", "hare"], [1, 10, 5], [2, 10, 6], [3, 20, 6], [4, 20, 8]]
    with pytest.warns(eo.EcoobsWarning, match="Line 4: '6' in column 'hare' is merged"):
        data = eo.read_counts(edited(workbook(Counts=rows), merge))
    assert_array_equal(data, [[10, 5], [10, 6], [20, np.nan], [20, 8]])


def test_a_label_stored_as_text_differs_from_the_number(workbook):
    rows = [["site", "year", "hare"], [1.1, 1, 5], ["1.10", 2, 6], [1, 3, 7], ["01", 4, 8]]
    assert list(eo.read_counts(workbook(Counts=rows))["site"]) == ["1.1", "1.10", "1", "01"]


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_older_and_open_formats(suffix):
    # Each has an empty first row and column, dates, and a site merged over two rows.
    path = Path(__file__).with_name(f"merged.{suffix}")
    data = eo.read_counts(path, where={"site": "south"}, time_unit="week")
    assert (data["lièvre"].to_dict(), data.attrs["start"]) == ({0: 1.234, 2: 987}, "2021-03-05")


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(workbook, state):
    path = edited(workbook(Old=LYNX, New=HARE), lambda b: setattr(b["Old"], "sheet_state", state))
    assert list(eo.read_counts(path)) == ["hare"]
    assert list(eo.read_counts(path, sheet="Old")) == ["lynx"]


def test_an_escaped_line_end_leaves_the_heading(workbook):
    data = eo.read_counts(workbook(Counts=[["year", "hare_x000D_\n(n)"], *HARE[1:]]))
    assert (list(data), data.attrs["units"]) == (["hare"], {"hare": "n"})


def test_formatted_empty_cells_are_not_read(workbook):
    def format_far_cells(book):
        for row in (1, 2, 3, 1_000_000):
            book["Counts"][f"XFD{row}"].number_format = "0.0"

    rows, _ = read_rows(edited(workbook(Counts=HARE), format_far_cells), None, None, None)
    assert [len(row.cells) for row in rows] == [2, 2, 2]

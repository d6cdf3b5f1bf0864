"""What read_counts makes of text files, however they were saved."""

import copy
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import ecoobs as eo

CLEAN = "year,hare,lynx\n2001,30.5,4\n2002,1247,NA\n2003,0,9\n"
EXPECTED = pd.DataFrame(
    {"hare": [30.5, 1247, 0], "lynx": [4, np.nan, 9]}, pd.Index([2001, 2002, 2003], name="year")
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
LONG = """\
year,species,count
2001,hare,30.5
2001,lynx,4
2002,hare,1247
2003,lynx,9
2003,hare,0
"""
SITES = "site,year,hare\nnorth,2001,5\nnorth,2002,6\nsouth,2001,1\nsouth,2002,2\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return eo.read_counts(path, **options)

    return read


def warned(*patterns, of):
    """Run a call that must give just these warnings, in this order."""
    with pytest.warns(eo.EcoobsWarning) as caught:
        result = of()
    assert len(caught) == len(patterns)
    for pattern, warning in zip(patterns, caught, strict=True):
        assert re.search(pattern, str(warning.message))
    return result


SAME = {
    "clean": CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "empty cell between tabs": CLEAN.replace(",", "\t").replace("NA", ""),
    "spaces": CLEAN.replace(",", "   "),
    "no-break spaces": CLEAN.replace(",", "\xa0"),
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "bars": CLEAN.replace(",", "|"),
    "stray spaces": CLEAN.replace(",", " , "),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("30.5", '"30,5"'),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "thousands comma": CLEAN.replace("1247", '"1,247"'),
    "thousands point": SEMICOLONS.replace("1247", "1.247"),
    "thousands space": SEMICOLONS.replace("1247", "1\u202f247"),
    "exponent": CLEAN.replace("1247", "1.247E+03"),
    "full-width digits": CLEAN.replace("30.5", "３０．５"),
    "title": "Survey 2020, plot 4\n\n" + CLEAN,
    "title with numbers": "Plot,4,Area,12\n" + CLEAN,
    "group headings": ",prey,predator\n" + CLEAN,
    "comments": "# by air, 2004\n" + CLEAN.replace("2002", "# 2002,7,7\n2002") + "% end\n",
    "commented header": "# " + CLEAN,
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n") + ",,\n",
    "empty columns": re.sub(r"(?m)^(.+)$", r",\1,,", CLEAN),
    "footnotes": CLEAN + "Source: field books\n1 counted from the air\n",
    "note beside": CLEAN.replace(",4\n", ",4,deep snow\n"),
    "sums beside": CLEAN.replace(",4\n", ",4,,mean,425.8\n"),
    "note over two lines": CLEAN.replace(",4\n", ',4,"deep snow,\nno wind"\n'),
    "units": CLEAN.replace("hare,lynx", "hare (per km2),lynx [n]"),
    "units between spaces": CLEAN.replace(",", " ").replace("hare", "hare (per km2)"),
    "row of units": CLEAN.replace("2001", "yr,n/km2,n/ha\n2001"),
    "header again": CLEAN.replace("2003", "year,hare,lynx\n2003"),
    "short row": CLEAN.replace(",NA", ""),
    **{
        encoding: ("\ufeff" + CLEAN).encode(encoding)
        for encoding in ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"]
    },
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    **{
        f"missing as {word!r}": CLEAN.replace("NA", word)
        for word in ["", "n/a", "#N/A", "NaN", "null", "-", "—", ".", "?", "no data"]
    },
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_clean_result(read, form):
    assert_frame_equal(read(SAME[form]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN.replace("NA", "fog"), dict(missing="Fog")),
        (CLEAN.replace("NA", "-1.0"), dict(missing=[-1, "x"])),
        (CLEAN.replace("NA", "-999"), dict(missing=-999)),
        (CLEAN.replace("NA", "ND"), dict(missing="nd")),
        (CLEAN.replace("hare", "hare_x000D_"), {}),
        (CLEAN.replace(",", ":"), dict(separator=":")),
        ("t,a,b\n" + CLEAN, dict(header_line=2)),
        (CLEAN.partition("\n")[2], dict(names=["year", "hare", "lynx"])),
        (CLEAN.replace("hare", "H"), dict(names=["year", "hare", "lynx"])),
        (CLEAN.replace("hare", "H (n)"), dict(columns={"h (n)": "hare"})),
        (CLEAN.replace("year", "Jahr"), dict(time="year", columns={"Jahr": "year"})),
        (LONG, dict(long=("species", "count"))),
    ],
)
def test_options_give_the_clean_result(read, content, options):
    assert_frame_equal(read(content, **options), EXPECTED)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN + "Total,1277.5,13\n", "Left out.*line 5"),
        *((CLEAN.replace("NA", nd), "Line 3.*not detected.*missing=") for nd in ["ND", "n.d."]),
        (CLEAN.replace("NA", "-999"), r"Line 3: -999.*missing=\[-999\]"),
        ("year,hare,lynx\n2002,1247,NA\n2001,30.5,4\n2003,0,9", "Line 3: time 2001 is out of"),
    ],
)
def test_a_repair_is_announced(read, content, warning):
    assert_frame_equal(warned(warning, of=lambda: read(content)), EXPECTED)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *(("cp1252", name) for name in ["Rötelmäuse", "pâturé été", "Väinö", "Hääyö", "ÉTÉ À"]),
        *(("cp1252", name) for name in ["população", "Ærø på øen", "l’été – “sec”", "µg at 12°C"]),
        ("cp1251", "заяц беляк"),
        ("cp932", "ノウサギの数"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_stated(read, encoding, name):
    content = CLEAN.replace("hare", name).encode(encoding)
    expected = EXPECTED.rename(columns={"hare": name})
    assert_frame_equal(warned("line 1.*encoding=", of=lambda: read(content)), expected)
    assert_frame_equal(read(content, encoding=encoding), expected)


def test_a_stray_byte_does_not_garble_the_rest(read):
    content = "year,lièvre,bête\n2001,1,2\n2002,3,4\n".encode() + b"# \xe9t\n"
    assert list(warned("line 4", of=lambda: read(content))) == ["lièvre", "bête"]


def test_accents_match_however_they_are_composed(read):
    assert list(read("year,lie\u0300vre\n2001,5\n", columns={"lièvre": "hare"})) == ["hare"]


def test_units_are_recorded_and_stay_where_they_tell_columns_apart(read):
    data = read("time (d),Hare (n),mass (g),mass (kg)\n1,2,3,4\n", columns={"Hare": "H"})
    assert list(data) == ["H", "mass (g)", "mass (kg)"]
    assert data.attrs["units"] == {"time": "d", "H": "n"}


@pytest.mark.parametrize(
    ("content", "time", "names"),
    [
        ("2001 5\n2002 6\n", "column 1", ["column 2"]),
        ("hare,Year\n5,2001\n6,2002\n", "Year", ["hare"]),
        ("id,survey_year,hare\n1,2001,5\n2,2002,6\n", "survey_year", ["id", "hare"]),
        ("year,1,2\n2001,5,1\n2002,6,2\n", "year", ["1", "2"]),
        ("when,hare\nAD,n/ha\n2001,5\n2002,6\n", "when", ["hare"]),
        ('"year" "hare"\n"1" 2001 5\n"2" 2002 6\n', "year", ["column 1", "hare"]),
        ("year\thare\n1\t2001\t5\n2\t2002\t6\n", "year", ["column 1", "hare"]),
    ],
)
def test_the_time_and_the_names_are_found(read, content, time, names):
    data = read(content)
    assert (data.index.name, list(data.index), list(data)) == (time, [2001, 2002], names)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("visit,hare\n1,5\n3,6\n9,7\n", "'visit', was taken as the time.*time="),
        ("id,season,hare\n1,2001,5\n2,2003,6\n3,2007,7\n", "'id', was taken as the time"),
        ("week,hare,day,lynx\n1,5,1,1\n2,6,4,1\n3,7,5,1\n", "'week' and 'day'.*time="),
        ("year,hare,hare\n2001,5,1\n2002,6,1\n2003,7,1\n", "'hare' and 'hare.1'.*columns="),
        ("year\thare\t\tlynx\n2001\t5\t1\n2002\t6\t1\n2003\t7\t1\n", "Column 3.*names="),
    ],
)
def test_a_doubtful_column_is_announced(read, content, warning):
    assert list(warned(warning, of=lambda: read(content))["hare"]) == [5, 6, 7]


def test_a_finer_time_column_is_pointed_out(read):
    content = "year,date,hare\n2001,2001-03-01,5\n2001,2001-09-01,6\n"
    data = warned("'year' and 'date'.*time=", "Line 3 repeats", of=lambda: read(content))
    assert list(data.index) == [2001, 2001]
    assert list(read(content, time="date", time_unit="month").index) == [0, 6]


def test_a_stage_matrix_keeps_its_order(read):
    data = read("stage,young,adult\nyoung,0,2\nadult,0.5,0.8\n")
    assert (data.index.name, list(data.index)) == ("stage", ["young", "adult"])
    assert_array_equal(data, [[0, 2], [0.5, 0.8]])


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_three_digits_after_a_mark_need_decimal(read, cell, point, comma):
    content = f"year;hare\n2001;987\n2002;{cell}\n"
    with pytest.raises(eo.EcoobsError, match=f"Line 3: '{cell}'.*decimal="):
        read(content)
    assert read(content, decimal=".").loc[2002, "hare"] == point
    assert read(content, decimal=",").loc[2002, "hare"] == comma


def test_points_between_commas_are_decimal(read):
    assert list(read("year,hare\n2001,1.234\n2002,5.678\n")["hare"]) == [1.234, 5.678]


def test_a_code_for_missing_is_told_from_a_negative_value(read):
    content = "year,frost,depth\n2001,-12,-80\n2002,-999,-99\n"
    data = warned("-999 in column 'frost'", of=lambda: read(content))
    assert_array_equal(data, [[-12, -80], [np.nan, -99]])


@pytest.mark.parametrize("cell", ["about 12", "<5", "none", "12%", "inf", "1e999", "10²", "#REF!"])
@pytest.mark.parametrize("separator", [",", ", ", "\t"])
def test_text_stays_text_with_a_message_for_whoever_uses_it(read, cell, separator):
    data = read(CLEAN.replace("1247", cell).replace(",", separator), missing=None)
    assert list(data["hare"]) == ["30.5", cell, "0"]
    assert list(data.attrs["problems"]) == ["hare"]
    assert re.match(f"Line 3: '{cell}'.*missing=", data.attrs["problems"]["hare"])
    assert_frame_equal(data[["lynx"]], EXPECTED[["lynx"]])


def test_mixed_decimal_marks_are_not_read(read):
    problem = read("year;hare\n2001;1.5\n2002;2,5\n").attrs["problems"]["hare"]
    assert re.match("Line 2: '1.5'.*one decimal mark", problem)


def test_text_among_counts_that_columns_names_is_refused_at_once(read):
    with pytest.raises(eo.EcoobsError, match="Line 3: 'many'.*missing="):
        read(CLEAN.replace("1247", "many"), columns={"hare": "prey"})


@pytest.mark.parametrize(
    "change",
    [
        copy.copy,
        copy.deepcopy,
        lambda data: pickle.loads(pickle.dumps(data)),
        lambda data: data.iloc[:2][["hare"]],
        lambda data: pd.concat([data.iloc[:1], data.iloc[1:]]),
        lambda data: pd.concat([data[["hare"]], data[["lynx"]]], axis=1),
    ],
)
def test_the_result_survives_handling(read, change):
    data = read("date,hare (n),lynx\n2001-01-01,5,1\n2002-01-01,x,2\n", time_unit="year")
    changed = change(data)
    assert changed.attrs == data.attrs
    assert "Line 3" in changed.attrs["problems"]["hare"]
    assert (changed.attrs["start"], changed.attrs["time_unit"]) == ("2001-01-01", "year")
    assert (changed.index.name, list(changed["hare"])) == ("date", ["5", "x"])


def test_different_files_can_be_joined(read):
    parts = [read("year,hare (n)\n2001,5\n"), read("year,hare,note\n2002,6,wet\n")]
    assert pd.concat(parts)["hare"].to_dict() == {2001: 5, 2002: 6}


def test_repeated_times_are_kept_in_file_order(read):
    content = "year,hare\n2001,9\n2001,5\n2002,7\n"
    data = warned("Line 3 repeats time 2001 of line 2.*moment.$", of=lambda: read(content))
    assert list(data["hare"].items()) == [(2001, 9), (2001, 5), (2002, 7)]


def test_several_series_point_to_where(read):
    hint = r".*where=\{'site': 'north'\}.*long=\('site'"
    data = warned("Line 4.*sorted" + hint, "Line 4 repeats" + hint, of=lambda: read(SITES))
    assert list(data["hare"]) == [5, 1, 6, 2]


def test_series_that_share_no_time_point_to_where(read):
    content = "day,hare,set\n5,1,1\n6,2,1\n1,3,2\n2,4,2\n"
    assert len(warned(r"Line 4.*where=\{'set': 1\}", of=lambda: read(content))) == 4


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("south", "south"),
        ("2", 2),
        ("2", "2"),
        ("02", 2.0),
        ("0,5", 0.5),
        ("NA", None),
        ("TRUE", True),
    ],
)
def test_where_picks_one_series(read, cell, value):
    content = SITES.replace(",", ";").replace("south", cell)
    assert read(content, where={"Site": value})["hare"].to_dict() == {2001: 1, 2002: 2}


@pytest.mark.parametrize(
    ("label", "warning"), [("North", "Line 3: 'North'.*kept apart"), ("", "Line 3 has nothing")]
)
def test_where_says_if_it_leaves_out_a_likely_row(read, label, warning):
    content = SITES.replace("north,2002", f"{label},2002")
    assert list(warned(warning, of=lambda: read(content, where={"site": "north"}))["hare"]) == [5]


def test_long_format_keeps_other_columns_and_further_counts(read):
    content = "day,kind,n,rain,traps\n1,a,5,7,2\n1,b,6,7,3\n2,a,8,0,4\n2,a,9,0,5\n"
    data = warned("Line 5 repeats", of=lambda: read(content, long=("kind", "n")))
    assert list(data) == ["a", "b", "rain", "a traps", "b traps"]
    nan = np.nan
    assert_array_equal(data, [[5, 6, 7, 2, 3], [8, nan, 0, 4, nan], [9, nan, 0, 5, nan]])


def test_long_format_with_where_and_columns(read):
    content = "site,day,kind,n\nA,1,H,5\nB,1,H,6\nB,1,L,7\nB,2,H,8\nB,2,L,x\n"
    data = read(content, long=("kind", "n"), where={"site": "B"}, columns={"H": "hare"})
    assert data["hare"].to_dict() == {1: 6, 2: 8}
    assert data.attrs["problems"]["L"].startswith("Line 6: 'x'")


def test_long_format_points_out_two_spellings(read):
    content = LONG.replace("2002,hare", "2002,Hare")
    data = warned("Line 4: 'Hare'.*'hare'", of=lambda: read(content, long=("species", "count")))
    assert list(data) == ["hare", "lynx", "Hare"]


def test_a_label_written_once_for_each_block_is_pointed_out(read):
    content = "site,year,hare\nnorth,1,5\n,2,6\n,3,7\nsouth,1,1\n,2,2\nnorth,4,8\n,5,9\n"
    data = warned(r"Line 3 has nothing.*3 such", of=lambda: read(content, where={"site": "north"}))
    assert data["hare"].to_dict() == {1: 5, 4: 8}


OWN_TIMES = "0,10,0,1\n1,20,2,2\n2,30,4,3\n,,5,4\n"


def assert_own_times(data):
    prey, predator = (column.dropna().to_dict() for _, column in data.items())
    assert (prey, predator) == ({0: 10, 1: 20, 2: 30}, {0: 1, 2: 2, 4: 3, 5: 4})
    assert list(data.index) == [0, 1, 2, 4, 5]


@pytest.mark.parametrize(
    "header",
    [
        "prey_time,prey,pred_time,pred",
        "Day prey,Prey,Day pred,n_predators",
        "hareYear,hare,lynxYear,lynx",
        "t_hare,hare,t_lynx,lynx",
        "year,hare,lynx_year,lynx",
        "time (d),hare,time (d),lynx",
        "t1,hare,t2,lynx",
    ],
)
def test_each_species_keeps_its_own_times(read, header):
    assert_own_times(read(f"{header}\n{OWN_TIMES}"))


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [0, 2, 1, 3], [1, 0, 3, 2], [1, 3, 0, 2]])
@pytest.mark.parametrize("time", [None, "prey_time", "pred_time"])
def test_own_times_hold_in_any_order_and_whichever_is_named(read, order, time):
    rows = [line.split(",") for line in f"prey_time,prey,pred_time,pred\n{OWN_TIMES}".split()]
    data = read("\n".join(",".join(row[i] for i in order) for row in rows), time=time)
    assert_own_times(data)
    assert data.index.name == (time or "prey_time")


def test_own_times_matched_only_by_place_are_announced(read):
    content = "a_time,hare,b_time,lynx\n" + OWN_TIMES
    assert_own_times(warned("'hare' by 'a_time' and 'lynx' by 'b_time'", of=lambda: read(content)))
    assert_own_times(read(content, time={"hare": "a_time", "lynx": "b_time"}))


def test_own_dates_share_one_origin(read):
    content = "hare_date,hare,lynx_date,lynx\n2024-01-03,5,2024-01-01,1\n2024-01-04,6,2024-01-04,2"
    data = read(content, time_unit="day")
    assert (list(data.index), data.attrs["start"]) == ([0, 2, 3], "2024-01-01")
    assert_array_equal(data, [[np.nan, 1], [5, np.nan], [6, 2]])


@pytest.mark.parametrize("header", ["year,hare,thaw_day,lynx", "year,hare,birth_year,lynx"])
def test_a_covariate_is_not_taken_for_a_time_of_its_own(read, header):
    data = read(f"{header}\n2001,5,90,1\n2002,6,80,2\n", time="year")
    assert data["lynx"].to_dict() == {2001: 1, 2002: 2}


TRAPS = """\
A,2024-06-01,1800,2024-06-02,700,5
B,2024-06-01,1830,2024-06-03,710,7
A,2024-06-02,1800,2024-06-04,700,9
B,2024-06-03,1830,2024-06-04,710,11
"""


@pytest.mark.parametrize(
    "middle",
    [
        "Start date,Start time,End date,End time",
        "set_date,set_count,check_date,check_count",
        "Date in,bait,Date out,volume",
        "date1,temp1,date2,temp2",
        "date,temp,lab_date,lab_temp",
        "date,temp,site_date,site",
        "laying_date,laying_mass,hatch_date,hatch_mass",
    ],
)
def test_a_row_with_two_dates_stays_whole(read, middle):
    content, (start, _, end, _) = f"trap,{middle},n\n{TRAPS}", middle.split(",")
    options = dict(time_unit="day", labels="trap")

    def records(data):
        return list(data[["trap", "n"]].itertuples())

    at_start = [(0, "A", 5), (0, "B", 7), (1, "A", 9), (2, "B", 11)]
    at_end = [(0, "A", 5), (1, "B", 7), (2, "A", 9), (2, "B", 11)]
    assert records(read(content, time=start, **options)) == at_start
    assert records(read(content, time=end, **options)) == at_end
    guessed = warned(f'kept whole.*time="{start}"', of=lambda: read(content, **options))
    assert records(guessed) == at_start


def test_times_that_only_their_place_would_pair_need_the_option(read):
    content, pairs = (
        "a_time,hare,b_time,lynx\n1,10,2,1\n3,20,5,2\n",
        {"hare": "a_time", "lynx": "b_time"},
    )
    data = warned(re.escape(f"time={pairs}"), of=lambda: read(content))
    assert data["lynx"].to_dict() == {1: 1, 3: 2}
    assert read(content, time=pairs)["lynx"].dropna().to_dict() == {2: 1, 5: 2}


def test_the_option_can_keep_whole_the_rows_that_the_headings_would_part(read):
    content = "prey_day,prey,pred_day,pred\n1,10,2,1\n3,20,5,2\n"
    assert read(content, time={"pred": "prey_day"})["pred"].to_dict() == {1: 1, 3: 2}
    with pytest.raises(eo.EcoobsError, match="one unit"):
        content = content.replace("prey_day", "a (d)").replace("pred_day", "b (h)")
        read(content, time={"prey": "a", "pred": "b"})


def test_a_column_that_belongs_to_neither_time_is_announced(read):
    content = "prey_day,prey,pred_day,pred,rain\n1,10,2,1,7\n3,20,5,2,8\n"
    data = warned("'rain' by 'pred_day'.*time=", of=lambda: read(content))
    assert data["pred"].dropna().to_dict() == {2: 1, 5: 2}


@pytest.mark.parametrize("header", ["prey_day,prey,pred_day,pred", "time,prey,time,pred"])
@pytest.mark.parametrize(("heading", "a", "b"), [("where", "N", "S"), ("K", 100, 200)])
def test_counts_at_their_own_times_keep_their_site(read, header, heading, a, b):
    rows = f"{a},1,10,2,1\n{a},2,20,3,2\n{b},1,30,1,3\n{b},2,40,2,4\n"
    with pytest.warns(eo.EcoobsWarning, match="tells series apart"):
        data = read(f"{heading},{header}\n{rows}").set_index(heading, append=True)
    assert data["prey"].dropna().to_dict() == {(1, a): 10, (2, a): 20, (1, b): 30, (2, b): 40}
    assert data["pred"].dropna().to_dict() == {(2, a): 1, (3, a): 2, (1, b): 3, (2, b): 4}


def test_long_format_joins_no_counts_of_different_sites(read):
    content = "day,site,kind,n\n1,N,a,1\n1,S,a,2\n1,S,b,3\n2,N,b,4\n2,S,a,5\n2,S,b,6\n"
    data = warned("tells series apart", of=lambda: read(content, long=("kind", "n")))
    assert list(data["site"]) == ["N", "S", "N", "S"]
    assert_array_equal(data[["a", "b"]], [[1, np.nan], [2, 3], [np.nan, 4], [5, 6]])
    assert_frame_equal(read(content, long=("kind", "n"), labels="site"), data)

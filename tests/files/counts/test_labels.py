"""Labels keep their spelling, and plain numbers stay numbers."""

import pytest

import ecoobs as eo
from ecoobs.statespace.parameters.replicates import split


@pytest.fixture
def read(tmp_path):
    def read(labels, /, heading="site", separator=",", overlap=False, **options):
        """Read two counts for each label, which are its place among the labels."""
        rows = [(heading, "year", "hare")]
        for i, label in enumerate(labels):
            rows += [(label, t if overlap else 2 * i + t, i) for t in (2001, 2002)]
        path = tmp_path / "counts.csv"
        path.write_text("\n".join(separator.join(map(str, row)) for row in rows))
        return eo.read_counts(path, **options)

    return read


def series(data, by="site"):
    return {label: set(table["hare"]) for label, table in split(data, by)[1].items()}


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10"],
        ["01", "1"],
        ["007", "010"],
        ["1", "1.0"],
        ["1.10", "1.2"],
        ["1E5", "2E3"],
        ["1.100", "1.1"],
        ["12345678901234567", "12345678901234568"],
        ["NA", "EU"],
    ],
)
def test_labels_keep_their_spelling(read, labels, separator):
    assert series(read(labels, separator=separator)) == {labels[0]: {0}, labels[1]: {1}}


@pytest.mark.parametrize("labels", [["1", "2"], ["1.0", "2.0"], ["1", "2.5"], ["0.25", "0.50"]])
def test_plain_numbers_stay_numbers(read, labels):
    data = read(labels)
    assert data["site"].dtype == float
    assert series(data) == {float(labels[0]): {0}, float(labels[1]): {1}}


def test_labels_under_any_heading_are_never_merged(read):
    labels, apart = ["1.1", "1.10"], {"1.1": {0}, "1.10": {1}}
    with pytest.warns(eo.EcoobsWarning, match="tells series apart"):
        assert series(read(labels, "x", overlap=True), "x") == apart
    assert series(read(labels, "x", overlap=True, labels="x"), "x") == apart
    assert series(read(labels, "x", columns={"x": "site"})) == apart
    data = read(labels, "x")  # which may as well be a measurement
    assert set(data["x"]) == {1.1}
    with pytest.raises(eo.EcoobsError, match="both '1.1' and '1.10'.*labels='x'"):
        series(data, "x")


def test_a_missing_label_among_numbers_is_no_series(read):
    with pytest.raises(eo.EcoobsError, match="has no site"):
        series(read(["01", "NA"]))


def test_a_label_does_not_settle_the_decimal_mark_of_the_counts(tmp_path):
    (tmp_path / "a.csv").write_text("site;year;mass\n1.1;2001;1,234\n1.2;2002;2,345\n")
    with pytest.raises(eo.EcoobsError, match="decimal="):
        eo.read_counts(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("labels", "value", "kept"),
    [
        (["1.1", "1.10"], "1.10", "1.10"),
        (["01", "1"], "1", 1),
        (["02", "01"], "1", "01"),
        (["2", "1"], 1, 1),
    ],
)
def test_where_keeps_one_spelling(read, labels, value, kept):
    assert series(read(labels, where={"site": value})) == {kept: {1}}


def test_where_does_not_choose_between_spellings_in_silence(read):
    with pytest.warns(eo.EcoobsWarning, match="only '1.1' was kept"):
        assert set(read(["1.10", "1.1"], where={"site": 1.1})["hare"]) == {1}
    with pytest.warns(eo.EcoobsWarning, match="has no '1.10', so '1.1' was kept"):
        assert set(read(["1.2", "1.1"], where={"site": "1.10"})["hare"]) == {1}
    for labels, value in [(["01", "001"], 1), (["North", "NORTH"], "north")]:
        with pytest.raises(eo.EcoobsError, match="could be.*as the file spells it"):
            read(labels, where={"site": value})

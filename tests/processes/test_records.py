from datetime import date
from pathlib import Path

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.processes.records import read_record

VALUES = np.random.default_rng(0).uniform(1, 2000, (3, 12, 2)).round(2)
VALUES[0, :2] = VALUES[2, 9:] = VALUES[1, 4, 0] = np.nan  # it runs from March to September, with a gap


def rows(when, separator=",", gap=""):
    lines = []
    for year, month in list(np.ndindex(3, 12))[2:-3]:
        cells = [gap if np.isnan(value) else str(value) for value in VALUES[year, month]]
        lines.append(separator.join([date(1999 + year, month + 1, 1).strftime(when), *cells]))
    return lines


def saved(lines, name="record.csv", encoding="utf-8"):
    Path(name).write_text("\r\n".join(lines), encoding)
    return name


def is_the_record(source, sites=("Öre", "4")):
    record = read_record(source)
    return np.array_equal(record.values, VALUES, equal_nan=True) and (record.sites, record.length) == (sites, 33)


@pytest.mark.parametrize(
    ("lines", "encoding"),
    [
        (["date,Öre,4", *rows("%Y-%m-%d")], "utf-8-sig"),
        ([",Öre,4", *rows("%Y-%m")], "latin-1"),
        (["Inflows, in m3/s", "", "YEAR\tMonth\tÖre\t4", *rows("%Y\t%b", "\t", "NA")[::-1]], "utf-16"),
        (
            ["Zufluss;;", "Datum;Öre;4", *(row.replace(".", ",").replace("_", ".") for row in rows("%d_%m_%Y", ";"))],
            "cp1252",
        ),
        (["Month,Öre,4", *rows("%m/%d/%Y 12:00 AM"), ",,"], "utf-8"),
        (["year,month,day,Öre,4", *rows("%Y,%m,%d")], "utf-8"),
    ],
)
def test_files_as_people_save_them(lines, encoding):
    assert is_the_record(saved(lines, encoding=encoding))


def test_a_column_of_remarks_is_left_out_with_a_warning():
    with pytest.warns(msp.JaxmspWarning, match='"Remarks" holds text'):
        assert is_the_record(saved(["date,Öre,4,Remarks", *(f"{row},checked" for row in rows("%Y-%m"))]))


def test_a_file_for_each_site_with_a_row_for_each_year():
    for site, titles in enumerate(
        [[date(1, m, 1).strftime("%b").upper() for m in range(1, 13)], map(str, range(1, 13))]
    ):
        years = [";".join([str(1999 + year), *map(str, VALUES[year, :, site])]) for year in range(3)]
        saved([";".join(["YEAR", *titles]), *years], f"site{site}.csv")
    assert is_the_record(["site0.csv", Path("site1.csv")], ("site0", "site1"))


def test_pandas_objects():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(VALUES.reshape(-1, 2), pd.date_range("1999-01-01", periods=36, freq="ME"), ["Öre", 4])[2:-3]
    by_month = frame.set_axis(pd.MultiIndex.from_arrays([frame.index.year, frame.index.month], names=["year", "month"]))
    for source in (
        frame,
        frame.to_period(),
        frame.tz_localize("Europe/Oslo"),
        frame.reset_index(),
        by_month,
        frame.astype("Float64"),
        [frame["Öre"].dropna(), frame[4]],
    ):
        assert is_the_record(source)
    assert msp.PeriodicAR.fit(frame).start == 9
    with pytest.raises(msp.InputError, match=r'row 1999-04-30.*"4" must be a finite number or NaN, not "dry"'):
        read_record(frame.astype(object).replace(VALUES[0, 3, 1], "dry"))


@pytest.mark.parametrize(
    ("step", "count", "shape"), [("D", 1461, (4, 365)), ("W-MON", 365, (7, 52)), ("h", 8784, (366, 24))]
)
def test_leap_days_53rd_weeks_and_summer_time_leave_no_gap(step, count, shape):
    pd = pytest.importorskip("pandas")
    index = pd.date_range("2000-01-01", periods=count, freq=step, tz="Europe/Oslo")
    values = read_record(pd.Series(np.arange(count), index)).values
    assert values.shape == (*shape, 1) and (np.diff(values.ravel()) >= 1).all()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["date,a", "2001-01-01,1", "2001-02-01,x"], 'line 3: "a" must be a plain finite number, not "x"'),
        (["date,a", "2001-01-01,1", "2001-02-30,2"], 'line 3: "2001-02-30" is not a date'),
        (["date,a", "01/02/2001,1", "02/02/2001,2"], 'line 2: "01/02/2001" could start with its day or its month'),
        (["date,a", "2001-01-01,1", "2001-01-11,2"], "10 days, 0:00:00 apart"),
        (["year,month,a", "2001,1,1", "2001,1,2"], "line 3: this is the same period as line 2"),
        (["year,month,a", "2001,1,1", "2001,13,2"], 'line 3: "month" must be a whole number'),
        (["year,month,a", "2001,1,1", "2001,2,1", "20001,3,2"], "line 4: this row is very far in time"),
        (["year,month,a,b", "2001,1,1,2", "2001,2,1"], "line 3: there are 3 cell"),
        (["year,month,a,a", "2001,1,1,2"], 'the column "a" occurs twice'),
        (["a,b", "1.5,2", "3,4"], "nothing says when each value is from"),
        ([], "no table of numbers"),
    ],
)
def test_bad_files_are_refused_with_the_place_and_the_cause(lines, message):
    with pytest.raises(msp.InputError, match=f"record.csv.*{message}"):
        msp.PeriodicAR.fit(saved(lines))


def test_an_array_with_two_axes_says_how_it_is_read():
    with pytest.warns(msp.JaxmspWarning, match="120 years of 2 periods at one site"):
        assert read_record(np.ones((120, 2))).values.shape == (120, 2, 1)

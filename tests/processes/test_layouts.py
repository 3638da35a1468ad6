"""Tables as people keep them. Each is read as the array that it was written from, or says that it is not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmsp as msp
from jaxmsp.processes.paths import read_paths
from jaxmsp.processes.records import read_record
from written_tables import (
    DATES,
    FLOW,
    FLOWS,
    HOURS,
    MONTHS,
    NAMES,
    PATHS,
    PRICE,
    PRICES,
    YEARS,
    csv,
    long,
    saved,
    strictly,
    wide,
)

MONTHLY = {
    **{
        form: csv({"date": DATES.strftime(form), "flow": FLOW})
        for form in ("%Y%m%d", "%Y%m", "%YM%m", "%b-%y", "%d/%m/%y", "%m/%d/%y", "%B %Y", "%a, %d %b %Y", "%d-%b-%Y")
    },
    "compact under another title": csv({"Dato": DATES.strftime("%Y%m%d"), "flow": FLOW}),
    "calendar beside the date": csv({"Date": DATES, "Year": DATES.year, "Month": DATES.month, "Day": 1, "a": FLOW}),
    "units": csv({"date": DATES, "flow": FLOW}, units="yyyy-mm-dd,m3/s\n"),
    "units below an unknown header": csv({"Dato": DATES, "flow": FLOW}, units="-,(m3/s)\n"),
    "dashes for units": csv({"date": DATES, "flow": FLOW}, units=",-\n"),
    "units with digits": csv({"date": DATES, "flow": FLOW}, units="unit,1000 m3\n"),
    "two levels of titles": pd.DataFrame({("north", "m3/s"): FLOW}, DATES.rename("date")).to_csv(),
    "no header": csv(wide(FLOWS, MONTHS, Year=YEARS), header=False),
    "each year once": csv({"year": np.where(DATES.month == 1, DATES.year, ""), "month": MONTHS * 4, "a": FLOW}),
    "footer": csv({"date": DATES, "flow": FLOW}, below="Total,4711.2\n\nSource: the agency, 2024\nProvisional data\n"),
    "remarks": csv({"date": DATES, "flow": FLOW}, above="# Date: today, or so\n" * 70, units="# checked\n"),
    "metadata": csv({"Dato": DATES, "flow": FLOW}, above="Station,1234\nArea,55.3\n\n"),
    "titles with units": csv({"Year (AD)": DATES.year, "Month no.": DATES.month, "flow": FLOW}),
    "annual total": csv(wide(FLOWS, MONTHS, Year=YEARS) | {"Annual": FLOWS.sum(axis=1)}, below="Mean" + ",1" * 13),
    "numbered months": csv(wide(FLOWS, [f"M{m:02}" for m in range(1, 13)], Year=YEARS) | {"Total": 1}),
    "years across": csv(wide(FLOWS.T, YEARS, Month=MONTHS)),
    "two files joined": csv({"date": DATES[:9], "a": FLOW[:9]}) + csv({"date": DATES[9:], "a": FLOW[9:]}),
    "index of pandas": csv({"year": DATES.year, "month": DATES.month, "a": FLOW}, index=True),
}


@pytest.mark.parametrize("name", MONTHLY)
def test_monthly_records(name):
    record = strictly(read_record, saved(MONTHLY[name]))
    assert np.array_equal(record.values, FLOWS[..., None]) and record.first_year == 1991


HOURLY = {
    "hours from 1": csv({"date": HOURS.date, "hour": HOURS.hour + 1, "price": PRICE}),
    "hours from 0": csv({"Delivery Date": HOURS.strftime("%m/%d/%Y"), "HE": HOURS.hour, "price": PRICE}),
    "a time": csv({"date": HOURS.strftime("%d.%m.%Y"), "time": HOURS.strftime("%H:%M"), "price": PRICE}),
    "a time under another title": csv({"Datum": HOURS.date, "Uhrzeit": HOURS.time, "price": PRICE}),
    "ends of hours": csv({"date": HOURS.date, "Hour Ending": [f"{h + 1}:00" for h in HOURS.hour], "price": PRICE}),
    "spans": csv({"date": HOURS.date, "Hours": [f"{h:02} - {(h + 1) % 24:02}" for h in HOURS.hour], "price": PRICE}),
    "spans of times": csv({"MTU": HOURS.strftime("%d.%m.%Y %H:%M - %d.%m.%Y %H:59"), "price": PRICE}),
    "noon and midnight": csv({"time": HOURS.strftime("%m/%d/%Y %I:%M %p"), "price": PRICE}),
    "compact": csv({"date": HOURS.strftime("%Y%m%d%H"), "price": PRICE}),
    "parts": csv({"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour, "price": PRICE}),
    "periods": csv({"date": HOURS.date, "Settlement Period": HOURS.hour + 1, "price": PRICE}),
    "numbered days": csv({"day": HOURS.day, "hour": HOURS.hour, "price": PRICE}),
    "hours across": csv(wide(PRICES, [f"H{h}" for h in range(1, 25)], date=HOURS.date[::24]) | {"Average": 1}),
}


@pytest.mark.parametrize("name", HOURLY)
def test_hourly_records(name):
    assert np.array_equal(strictly(read_record, saved(HOURLY[name])).values, PRICES[..., None])


@pytest.mark.parametrize("form", ["{}Q{}", "{}-Q{}", "Q{1} {0}"])
def test_quarters(form):
    labels = [form.format(1991 + step // 4, step % 4 + 1) for step in range(48)]
    assert np.array_equal(read_record(saved(csv({"quarter": labels, "a": FLOW}))).values, FLOW.reshape(12, 4, 1))


@pytest.mark.parametrize(
    "columns",
    [
        wide(FLOWS, MONTHS[9:] + MONTHS[:9], Year=YEARS),
        wide(FLOWS, MONTHS[9:] + MONTHS[:9], WY=[f"{year - 1}/{year % 100}" for year in YEARS]),
        wide(FLOWS, [10, 11, 12, *range(1, 10)], Year=YEARS),
        {"year": DATES.year, "month": (DATES.month + 8) % 12 + 1, "a": FLOW},
        {"Water Year": DATES.year[::-1], "month": (MONTHS[9:] + MONTHS[:9])[::-1] * 4, "a": FLOW[::-1]},
    ],
)
def test_water_years_are_their_months_in_the_calendar(columns):
    record, dated = read_record(saved(csv(columns))), read_record(pd.Series(FLOW, DATES - pd.DateOffset(months=3)))
    assert np.array_equal(record.values, dated.values, equal_nan=True)
    assert (record.first_year, record.length) == (1990, dated.length)


@pytest.mark.parametrize("day", ["2023-03-25", "2023-10-28"])
@pytest.mark.parametrize("is_numbered", [False, True])
def test_days_on_which_the_clocks_change(day, is_numbered):
    times = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(hours=95), freq="h", tz="Europe/Oslo")
    counted = pd.Series(1, times).groupby(times.date).cumsum().to_numpy()
    when = {"date": times.date, "hour": counted} if is_numbered else {"time": times.tz_localize(None)}
    values = strictly(read_record, saved(csv(when | {"a": times.hour + 0.5}))).values[..., 0]
    wanted = np.tile(np.arange(24) + 0.5, (4, 1))
    wanted[1, 2] = np.nan if "-03-" in day else 2.5
    assert np.array_equal(values, wanted, equal_nan=True)


def test_an_hour_that_is_repeated_on_another_day_is_refused():
    with pytest.raises(msp.InputError, match="line 146: this is the same period as line 4"):
        read_record(saved(csv({"time": HOURS, "a": PRICE}, below="2023-01-10 02:00:00,1")))


@pytest.mark.parametrize("gap", ["-", "NULL", "\u2014", "-999"])
def test_gaps(gap):
    columns = {"date": DATES, "a": [gap, *FLOW[1:-1], gap]}
    for source in (saved(csv(columns)), pd.DataFrame(columns)):
        with warnings.catch_warnings(record=True, action="always") as told:
            assert np.isnan(read_record(source).values).sum() == 2
        assert len(told) == (gap == "-999")


@pytest.mark.parametrize("when", [{"date": DATES}, {"year": DATES.year, "month": DATES.month}])
@pytest.mark.parametrize("title", ["Day", "Week", "Hour", "Area"])
def test_a_site_may_have_the_title_of_a_key(when, title):
    assert strictly(read_record, saved(csv(when | {title: FLOW, "Night": FLOW}))).sites == (title, "Night")


@pytest.mark.parametrize(
    "extra",
    [{"No": range(48)}, {"Monat": DATES.month}, {"Station ID": 4711}, {"flag": 0}, {"end": DATES}, {"z": "NO1"}],
)
def test_a_column_that_measures_nothing_is_left_out_aloud(extra):
    with pytest.warns(msp.JaxmspWarning, match=f'"{next(iter(extra))}".*not read'):
        assert read_record(saved(csv({"date": DATES} | extra | {"a": FLOW}))).sites == ("a",)


def test_a_row_for_each_site_and_date():
    rows = {"Pegel": ["north", "south"] * 48, "date": DATES.repeat(2), "a": np.c_[FLOW, 2 * FLOW].ravel()}
    record = strictly(read_record, saved(csv(rows)))
    assert record.sites == ("north", "south") and np.array_equal(record.values, np.dstack([FLOWS, 2 * FLOWS]))


def test_named_columns_and_the_reading():
    file = saved(csv({"Jahr": DATES.year, "Monat": DATES.month, "Day": FLOW, "b": 1.5}, units=",,m3/s,m\n"))
    with pytest.raises(msp.InputError, match="give their roles"):
        msp.PeriodicAR.fit(file)
    process = msp.PeriodicAR.fit(file, 0, columns={"year": "Jahr", "month": "monat", "values": ["Day"]})
    assert np.allclose(process.intercepts[:, 0], FLOWS.mean(axis=0))
    assert process.reading == (
        'data.csv: 12 period(s) a year by "Jahr", "Monat", from period 1 of 1991 to period 12 of 1994, with 0 gap(s). '
        'The sites are "Day".\n  not read, as units: line 2'
    )
    for columns, message in [({"year": "Jar"}, 'closest name is "Jahr"'), ({"jahr": "Jahr"}, 'no role "jahr"')]:
        with pytest.raises(msp.InputError, match=message):
            msp.PeriodicAR.fit(file, columns=columns)


OF_PATHS = {
    "years as titles": csv(wide(PATHS, (2025, 2030, 2040, 2050))),
    "dates as titles": csv(wide(PATHS, DATES[:4].date)),
    "compact dates as titles": csv(wide(PATHS, DATES[:4].strftime("%Y%m"))),
    "years beside names": csv(wide(PATHS, YEARS, scenario=NAMES)),
    "runs": csv(wide(PATHS, "wxyz", run=range(101, 117, 2))),
    "columns titled as paths": csv(wide(PATHS.T, [f"Scenario {number}" for number in range(1, 9)]), index=True),
    "a row for each month": csv(wide(PATHS.T, NAMES, month=MONTHS[:4])),
    "a row for each period": csv(wide(PATHS.T, NAMES, period=range(1, 5))),
    "long, by period": csv(long("scenario", "period", range(4))),
    "long, by year": csv(long("Path ID", "year", YEARS)),
    "long, by date": csv(long("sim", "date", DATES[:4])),
    "long, by year and month": csv({"year": list(DATES.year[10:14]) * 8} | long("path", "month", DATES.month[10:14])),
}


@pytest.mark.parametrize("name", OF_PATHS)
def test_paths(name):
    assert np.array_equal(strictly(read_paths, saved(OF_PATHS[name]), None).values, PATHS[..., None])


@pytest.mark.parametrize(
    ("text", "guess"),
    [
        (csv(wide(PATHS, (0, 0.5, 1, 1.5))), "line 1 is read as the header"),
        (csv(np.c_[PATHS, PATHS.sum(axis=1).round(2)], header=False), "the sum or the mean of the others"),
        (csv(wide(PATHS, (0, 6, 12, 18))), "line 1 is read as the header"),
        (csv(wide(PATHS, "wxyz", path=NAMES), header=False), "holds text"),
        (csv(wide(PATHS, "wxyz", path=NAMES), below="Mean,1,2,3,4"), "taken for summaries"),
        (csv(wide(PATHS, "wxyz") | {"Total": 3.5, "probability": 0.125}), "taken for a summary"),
    ],
)
def test_paths_that_need_a_guess_say_so(text, guess):
    with pytest.warns(msp.JaxmspWarning, match=guess):
        assert np.array_equal(read_paths(saved(text), None).values, PATHS[..., None])


@pytest.mark.parametrize(
    ("text", "message", "columns"),
    [
        (csv(PATHS, index=True, header=False), '"0" counts the rows', {"path": 0}),
        (csv(wide(PATHS, "wxyz") | {"n": range(8)}), '"n" counts the rows', {"values": list("wxyz")}),
        (csv(wide(PATHS, "wxyz", n=[3, 1, 4, 15, 9, 2, 6, 5])), '"n" counts the rows', {"path": "n"}),
        (csv(long("Lauf", "t", range(4))), "seem to give the path and the stage", {"path": "Lauf", "stage": "t"}),
        (csv(wide(PATHS, "wxyz", prob=np.arange(8) / 28)), "equally likely", {"values": list("wxyz")}),
    ],
)
def test_unclear_paths_are_refused_until_their_columns_are_named(text, message, columns):
    with pytest.raises(msp.InputError, match=message):
        msp.MarkovChain.fit(saved(text), 2)
    chain = msp.MarkovChain.fit("data.csv", 8, columns=columns)
    assert chain.reading.startswith("data.csv: 8 path(s) of 4 stage(s)")
    assert [[chain.value(node) for node in path] for path in chain.nearest("data.csv", columns)] == PATHS.tolist()

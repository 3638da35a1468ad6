"""Files in the shapes in which agencies, markets and spreadsheets export them."""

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

ENDS, DAYS = HOURS + pd.Timedelta(hours=1), HOURS.date[::24]
GERMAN = ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]
FRENCH = ["janv.", "févr.", "mars", "avr.", "mai", "juin", "juil.", "août", "sept.", "oct.", "nov.", "déc."]
FROM_OCTOBER = MONTHS[9:] + MONTHS[:9]
SCENARIOS = [f"Scenario {number}" for number in range(1, 9)]

HOURLY = {
    "ends by their title": csv({"Interval End": ENDS, "price": PRICE}),
    "starts before ends": csv({"Time (start - end)": HOURS.strftime("%Y-%m-%d %H:%M - %H:59"), "price": PRICE}),
    "times that end at midnight": csv({"date": HOURS.date, "time": ENDS.strftime("%H:%M"), "price": PRICE}),
    "hours that end at 0": csv({"date": HOURS.date, "hour": ENDS.hour, "price": PRICE}),
    "an hour after the date": csv({"date": [f"{hour:%m/%d/%Y} {hour.hour + 1:02}" for hour in HOURS], "price": PRICE}),
    "no colon": csv({"date": HOURS.strftime("%Y%m%d %H%M"), "price": PRICE}),
    "a market's titles": csv({"OPR_DT": HOURS.date, "OPR_HR": HOURS.hour + 1, "price": PRICE}),
    "spans across": csv(wide(PRICES, [f"{h:02}-{h + 1:02}" for h in range(24)], date=DAYS)),
    "half hours across": csv(wide(PRICE.reshape(3, 48), [f"{h // 2}:{h % 2 * 3}0" for h in range(48)], date=DAYS[:3])),
    "a spare hour": csv(wide(PRICES, [f"H{h}" for h in range(1, 25)], date=DAYS) | {"H25": ""}),
    "intervals": csv(
        {"date": DAYS[:3].repeat(48), "hour": [*np.arange(1, 25).repeat(2)] * 3, "interval": [1, 2] * 72, "a": PRICE}
    ),
}


@pytest.mark.parametrize("name", HOURLY)
def test_hourly_records(name):
    assert np.array_equal(strictly(read_record, saved(HOURLY[name])).values.ravel(), PRICE)


def test_the_third_hour_has_two_columns():
    titles = ["Hour 1", "Hour 2", "Hour 3A", "Hour 3B", *(f"Hour {hour}" for hour in range(4, 25))]
    with pytest.warns(msp.JaxmspWarning, match='"Hour 3B" is no period'):
        record = read_record(saved(csv(wide(np.insert(PRICES, 3, np.nan, axis=1), titles, date=DAYS))))
    assert np.array_equal(record.series[:, 0], PRICE)


@pytest.mark.parametrize(("start", "hours"), [("2023-03-25", [0, 1]), ("2023-10-28", [0, 1, 2, 2])])
def test_rows_with_room_for_25_hours(start, hours):
    rows = np.array([[*day, np.nan, np.nan][:25] for day in (range(24), [*hours, *range(3, 24)], range(24))]) + 0.5
    text = csv(wide(rows, [f"H{hour}" for hour in range(1, 26)], date=pd.date_range(start, periods=3)))
    wanted = np.tile(np.arange(24) + 0.5, (3, 1))
    wanted[1, 2] = 2.5 if 2 in hours else np.nan
    assert np.array_equal(read_record(saved(text)).values[..., 0], wanted, equal_nan=True)


def test_daily_records():
    days = pd.date_range("2003-01-01", "2004-12-31")
    flow = np.arange(len(days)) + 0.5
    rows = pd.DataFrame({"YYYY": days.year, "MM": days.month, "DD": days.day, "flow": flow})
    by_month = rows.pivot(index=["YYYY", "MM"], columns="DD", values="flow").rename_axis(["Year", "Month"])
    for text in (csv(rows), by_month.to_csv()):
        assert np.array_equal(strictly(read_record, saved(text)).series[:, 0], np.delete(flow, 365 + 59))


MONTHLY = {
    "German": csv(wide(FLOWS, GERMAN, Jahr=YEARS), sep=";", decimal=","),
    "French": csv({"year": DATES.year, "month": FRENCH * 4, "a": FLOW}),
    "Japanese": csv({"date": [f"{day.year}年{day.month}月" for day in DATES], "a": FLOW}),
    "months with units": csv(wide(FLOWS, [f"{month} (mm)" for month in MONTHS], Year=YEARS)),
    "the latest year first": csv(wide(FLOWS[::-1].T, YEARS[::-1], Month=MONTHS)),
    "dollars": csv({"date": DATES, "a": [f"${flow}" for flow in FLOW]}),
    "spaces": csv({"year": DATES.year, "month": DATES.month, "a": FLOW}, sep=" "),
    "prose above": csv({"date": DATES, "a": FLOW}, above="These data are provisional.\n" * 30),
}


@pytest.mark.parametrize("name", MONTHLY)
def test_monthly_records(name):
    record = strictly(read_record, saved(MONTHLY[name]))
    assert np.array_equal(record.values, FLOWS[..., None]) and record.first_year == 1991


@pytest.mark.parametrize(
    "columns",
    [
        wide(FLOWS, GERMAN[9:] + GERMAN[:9], Jahr=YEARS),
        wide(FLOWS, FROM_OCTOBER, Year=[f"WY{year}" for year in YEARS]),
        wide(FLOWS.T, YEARS, Month=FROM_OCTOBER),
        wide(FLOWS.T, [f"{year - 1}/{year % 100}" for year in YEARS], Month=FROM_OCTOBER),
    ],
)
def test_water_years(columns):
    record = read_record(saved(csv(columns)))
    assert record.first_year == 1990 and np.array_equal(record.series[9:, 0], FLOW)


@pytest.mark.parametrize("gap", [".", "..", ":", "---"])
def test_gaps(gap):
    assert np.isnan(read_record(saved(csv({"date": DATES, "a": [gap, *FLOW[1:]]}))).values).sum() == 1


@pytest.mark.parametrize(
    "extra", [{"PTID": 61757}, {"ID": "08MF005"}, {"LATITUDE": 47.4}, {"Ende": "01:00"}, {"c": ""}, {"Total": 3 * FLOW}]
)
def test_a_column_that_is_no_site_is_left_out_aloud(extra):
    with pytest.warns(msp.JaxmspWarning, match=f'"{next(iter(extra))}".*not read'):
        assert read_record(saved(csv({"Dato": DATES, "a": FLOW, "b": 2 * FLOW} | extra))).sites == ("a", "b")


@pytest.mark.parametrize(
    ("columns", "guess", "first"),
    [
        ({"date": DATES, "STN": 260, "a": FLOW}, 'never changes.*"STN"', 260),
        ({"date": DATES, "a": [f"{1000 + 7 * step:,}" for step in range(48)]}, "marks of thousands", 1000),
        (wide(PRICES, [f"Stunde {hour}" for hour in range(1, 25)], date=DAYS), "read as sites", PRICE[0]),
        ({"start_utc": DATES.strftime("%m/%d/%Y %I:%M %p"), "node": "West", "a": FLOW}, "holds text", FLOW[0]),
    ],
)
def test_records_that_need_a_guess_say_so(columns, guess, first):
    with pytest.warns(msp.JaxmspWarning, match=guess):
        values = read_record(saved(csv(columns))).values
    assert values[~np.isnan(values)][0] == first


OF_PATHS = {
    "scenarios beside dates": csv(wide(PATHS.T, SCENARIOS, Date=DATES[10:14])),
    "scenarios beside months": csv(wide(PATHS.T, SCENARIOS, Monat=MONTHS[:4])),
    "labelled stages": csv(wide(PATHS.T, NAMES, when=[f"Stage {stage}" for stage in range(4)])),
    "labelled weeks": csv(wide(PATHS.T, NAMES, week=["W1", "W2", "W3", "W4"])),
    "from December": csv(wide(PATHS.T, NAMES, month=[12, 1, 2, 3])),
    "long, over the new year": csv(long("scenario", "month", [11, 12, 1, 2])),
    "every fifth year": csv(long("scenario", "year", range(2025, 2045, 5))),
    "spaces": csv(PATHS, header=False, sep=" "),
}


@pytest.mark.parametrize("name", OF_PATHS)
def test_paths(name):
    assert np.array_equal(strictly(read_paths, saved(OF_PATHS[name]), None).values, PATHS[..., None])


@pytest.mark.parametrize(
    ("columns", "guess"),
    [
        (wide(PATHS.T, range(1991, 1999), Date=DATES[:4]), "titled as years are read as paths"),
        (wide(PATHS.T, NAMES, Uhrzeit=HOURS.time[:4]), '"Uhrzeit" is read as the stages'),
        (wide(PATHS, ["H1", "H2", "H3", "H4"], Day=range(1, 9)), 'each "Day" is read as a path'),
        (wide(PATHS.T, SCENARIOS, stage=range(4)) | {"P10": 1.5, "90%": 2.5}, "taken for a summary"),
        (wide(PATHS, "wxyz", path=NAMES, seed=42), '"seed" holds the same label'),
    ],
)
def test_paths_that_need_a_guess_say_so(columns, guess):
    with pytest.warns(msp.JaxmspWarning, match=guess):
        assert np.array_equal(read_paths(saved(csv(columns)), None).values, PATHS[..., None])

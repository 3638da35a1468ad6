"""Known values, and the means to write them as people's tables."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

RNG = np.random.default_rng(0)
FLOWS = RNG.gamma(5, 20, (4, 12)).round(2)
PRICES = RNG.normal(50, 9, (6, 24)).round(2)
PATHS = RNG.normal(50, 9, (8, 4)).round(2)
DATES = pd.date_range("1991-01-01", periods=48, freq="MS")
HOURS = pd.date_range("2023-01-10", periods=PRICES.size, freq="h")
MONTHS = list(DATES[:12].strftime("%b"))
YEARS = range(1991, 1995)
NAMES = list("abcdefgh")
FLOW, PRICE = FLOWS.ravel(), PRICES.ravel()


def csv(columns, above="", units="", below="", **options):
    text = pd.DataFrame(columns).to_csv(**{"index": False} | options)
    header, rows = text.split("\n", 1)
    return f"{above}{header}\n{units}{rows}{below}"


def wide(values, titles, **first):
    return first | dict(zip(titles, values.T))


def saved(text):
    Path("data.csv").write_text(text, "utf-8")
    return "data.csv"


def strictly(read, *arguments):
    with warnings.catch_warnings(action="error"):
        return read(*arguments)


def long(path, stage, stages):
    return {path: np.arange(8).repeat(4), stage: list(stages) * 8, "price": PATHS.ravel()}

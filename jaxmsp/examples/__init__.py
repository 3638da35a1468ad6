"""Small models to run and to copy from. Each module defines `model`."""

from __future__ import annotations

from difflib import get_close_matches
from importlib import import_module
from typing import TYPE_CHECKING

from jaxmsp.errors import InputError

if TYPE_CHECKING:
    from jaxmsp.model.builder import Model

_DESCRIPTIONS = {
    "hydrothermal": "Four reservoirs and twelve thermal plants over a year of uncertain inflows",
    "newsvendor": "How many papers to buy before the demand is known",
    "autoregressive": "A reservoir whose inflow depends on the one before",
    "fuel": "Three reservoirs on a river, and thermal plants with quadratic fuel costs",
    "battery": "A battery that trades at prices from a Markov chain",
    "portfolio": "A risk-averse investor with three assets",
    "inventory": "A shop that restocks for ever: a discounted infinite horizon",
    "production": "Two products that share a workshop and a store, with 81 scenarios",
    "commitment": "How many gas turbines to run through a windy day: an integer state",
    "price_memory": "A lake that sells at a price which follows its own past",
    "hidden_demand": "A shop that learns from its demand whether a product is a hit",
    "water_values": "Two reservoirs whose inflows are fitted to a record",
    "repeating_year": "A lake that sells at a Markov price, in a year that repeats for ever",
    "weather_years": "A PyPSA network with a hydrogen store and three weather years; it needs the pypsa extra",
}


def descriptions() -> dict[str, str]:
    """One line about each example, by name."""
    return dict(_DESCRIPTIONS)


def load(name: str) -> Model:
    """The model of the example called `name`."""
    if name not in _DESCRIPTIONS:
        (closest,) = get_close_matches(name, _DESCRIPTIONS, n=1, cutoff=0)
        raise InputError(
            f'There is no example "{name}". The closest name is "{closest}". '
            f"The examples are {', '.join(_DESCRIPTIONS)}."
        )
    try:
        return import_module(f"{__name__}.{name}").model
    except ModuleNotFoundError as error:
        if error.name not in ("pandas", "pypsa"):
            raise
        raise InputError(f'The example "{name}" needs the pypsa extra: pip install ".[pypsa]".') from None

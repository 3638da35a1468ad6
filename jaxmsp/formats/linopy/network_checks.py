"""What PyPSA networks must have, alone and in common, to be staged."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.errors import InputError

NO_INPUTS = ("SubNetwork", "Shape", "LineType", "TransformerType")  # components that no LP reads directly
NOT_IN_THE_LP = ("control",)  # it depends on the order in which generators were added
ONLY_SERIES = "The networks may differ only in time series."


def check_no_gaps(network: Any, title: str) -> None:
    """PyPSA would read a gap as no load, or as a generator without a limit. NaN may stay where it is the default."""
    for component in network.components:
        defaults = component.defaults
        for attribute in defaults.index[
            defaults.varying & defaults.status.str.startswith("Input") & defaults.default.notna()
        ]:
            series = component.dynamic[attribute]
            for step, column in np.argwhere(series.isna().to_numpy())[:1]:
                raise InputError(
                    f'The {component.name} "{series.columns[column]}" of {title} has no {attribute} at '
                    f"{series.index[step]}. Fill the gap."
                )


def check_same_snapshots(first: Any, other: Any, number: int) -> None:
    if len(first.snapshots) != len(other.snapshots):
        raise InputError(
            f"Network {number} has {len(other.snapshots)} snapshots, but network 0 has {len(first.snapshots)}. "
            "Give all the same number, for example by dropping 29 February."
        )
    if not np.array_equal(first.snapshot_weightings, other.snapshot_weightings):
        raise InputError(f"Network {number} has other snapshot weightings than network 0. {ONLY_SERIES}")
    if not np.array_equal(first.investment_period_weightings, other.investment_period_weightings):
        raise InputError(f"Network {number} has other investment period weightings than network 0. {ONLY_SERIES}")


def fixed_inputs(network: Any) -> dict[str, Any]:
    """For each kind of component, the table of those inputs that cannot be time series."""
    tables = {}
    for kind in sorted(set(network.all_components) - set(NO_INPUTS)):
        static, defaults = network.c[kind].static, network.c[kind].defaults
        fixed = defaults.index[defaults.status.str.startswith("Input") & ~defaults.varying]
        tables[kind] = static[fixed.intersection(static.columns)]
    return tables


def check_same_inputs(first: dict[str, Any], other: dict[str, Any], number: int) -> None:
    for kind, ours in first.items():
        theirs = other[kind]
        if ours.equals(theirs):
            continue
        if len(odd := ours.index.symmetric_difference(theirs.index)):
            raise InputError(f'The {kind} "{odd[0]}" is in only one of network 0 and network {number}. {ONLY_SERIES}')
        for attribute in ours.columns.intersection(theirs.columns).difference(NOT_IN_THE_LP):
            left, right = ours[attribute], theirs[attribute].reindex(ours.index)
            if (is_other := (left != right) & (left.notna() | right.notna())).any():
                name = is_other.idxmax()
                raise InputError(
                    f'The {kind} "{name}" has {attribute} = {left[name]} in network 0, but {right[name]} in network '
                    f"{number}. {ONLY_SERIES}"
                )

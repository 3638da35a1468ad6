"""A table of water values, its file and its picture."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmsp.figures import panels
from jaxmsp.files import atomic_write
from jaxmsp.model.spelling import printable
from jaxmsp.policy.simulation import csv_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

CURVES = 6  # nodes that get a bid curve
TICKS = 8


@dataclass(frozen=True, eq=False)
class WaterValues:
    """What `water_values` found. Its rows are the nodes that something follows, and its columns the levels.

    Attributes:
        state: The name of the state whose levels these are.
        values: What one more unit is worth after each node, in that node's money. NaN where the state cannot be.
        errors: An estimate of how far each value may be off. It is no bound.
        others: Where the other states stand at each node, with a column for each of them.
        settled: Whether every error is within the tolerance.
        laps: The sweeps over the whole graph that training took.
        lp_solves: How many LPs the pool, simplex, ipm, pdhg and highs each finished for them.
        fallbacks: The LPs among those of highs that a kernel had failed on.
    """

    state: str
    values: DataFrame
    errors: DataFrame
    others: DataFrame
    settled: bool
    laps: int
    lp_solves: dict[str, int]
    fallbacks: int

    def __str__(self) -> str:
        values = self.values.rename(columns="{:g}".format).to_string(float_format="{:.4g}".format, na_rep="")
        verdict = "All seem" if self.settled else "Not all seem"
        return (
            f"Water values of {printable(self.state)}\n{values}\n{verdict} within the tolerance after {self.laps:,} "
            f"laps. The largest error is {self.errors.max(axis=None):.2g}. Errors are estimates, and no bounds."
        )

    def write_csv(self, path: str | PathLike[str]) -> None:
        """Write a row for each cell, with its node, level, value and error.

        Args:
            path: The file to write.

        Raises:
            InputError: It cannot be written.
        """
        import pandas as pd

        rows, columns = self.values.shape
        table = {
            "node": np.repeat([csv_cell(str(node)) for node in self.values.index], columns),
            "level": np.tile(self.values.columns, rows),
            "value": self.values.to_numpy().ravel(),
            "error": self.errors.to_numpy().ravel(),
        }
        with atomic_write(path) as file:
            pd.DataFrame(table).to_csv(file, index=False)

    def plot(self) -> Figure:
        """Draw the values as a heat map, and those of a few nodes as bid curves with their errors.

        Returns:
            A matplotlib figure that belongs to no window.

        Raises:
            InputError: matplotlib is not installed.
        """
        figure, (heat, bids) = panels(2, size=(5.5, 4))
        values, errors = self.values.sort_index(axis=1), self.errors.sort_index(axis=1)
        names, levels = [printable(str(node)) for node in values.index], values.columns.to_numpy(float)
        mesh = heat.pcolormesh(np.arange(len(names)), levels, values.to_numpy().T, shading="nearest")
        figure.colorbar(mesh, label="water value")
        ticks = _spread(len(names), TICKS)
        heat.set_xticks(ticks, [names[row] for row in ticks], parse_math=False, rotation=30)
        heat.set_xlabel("node")
        heat.set_ylabel(printable(self.state), parse_math=False)

        curves = []
        for row in _spread(len(names), CURVES):
            value, error = values.iloc[row].to_numpy(), errors.iloc[row].to_numpy()
            curves += bids.plot(levels, value, marker=".")
            bids.fill_between(
                levels, value - error, value + error, color=curves[-1].get_color(), alpha=0.2, linewidth=0
            )
        legend = bids.legend(curves, [f"after {names[row]}" for row in _spread(len(names), CURVES)], frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
        bids.set_xlabel(printable(self.state), parse_math=False)
        bids.set_ylabel("water value")
        return figure


def _spread(count: int, most: int) -> list[Any]:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()

"""One HTML page to hand on. It holds its pictures and no script, so it needs nothing else to open."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmsp import __version__
from jaxmsp.analysis.backtesting import Backtest
from jaxmsp.errors import InputError, check_counts, listing
from jaxmsp.figures import BLUE, GREY, ORANGE, figure_class, panels
from jaxmsp.files import atomic_write
from jaxmsp.model.program import Floats
from jaxmsp.policy.plots import plot_convergence, plot_fans
from jaxmsp.policy.policy import FilePath, Policy
from jaxmsp.runtime import hosts
from jaxmsp.summaries import Table, as_html, rounded
from jaxmsp.training.result import Result, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES = 11  # that get a fan unasked; with the stage's cost they fill three rows
SHORTEST_LOOK = 24  # stages that are shown of a model with a cycle, unless two rounds have more
PERCENTILES = (5, 25, 50, 75, 95)
PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }}
section {{ margin-bottom: 2.5rem; break-inside: avoid; overflow-x: auto }}
h2 {{ border-bottom: 2px solid #1f6fb2; margin-bottom: 0.5rem }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: 0.2rem 1.5rem 0.2rem 0; border-bottom: 1px solid #e4e4e4; vertical-align: top }}
img {{ display: block; max-width: 100%; margin: 1rem 0 }}
.note, footer {{ color: #555; font-size: 0.9rem }}
</style>
</head>
<body>
{sections}
<footer>Written by jaxmsp {version}</footer>
</body>
</html>
"""


def write_report(
    result: Result,
    path: FilePath,
    *,
    backtest: Backtest | None = None,
    names: Sequence[str] | None = None,
    paths: int = 500,
    seed: int = 0,
    title: str | None = None,
) -> None:
    """Write one HTML page with the result, its gap, the convergence, fan charts and the distribution of totals.

    Args:
        result: What `solve` returned. Without a policy, or after Ctrl-C, nothing is simulated.
        path: The file to write.
        backtest: What `backtest` returned, for a section of its own.
        names: What the fans show, as for `plot_fans`. By default the first 11 states and the stage's cost.
        paths: The number of fresh paths behind the fans and the totals.
        seed: Their seed.
        title: What the page calls the model. By default its name.

    Raises:
        InputError: A name is unknown, the file cannot be written, or matplotlib is not installed.
    """
    if not isinstance(result, Result) or not isinstance(backtest, Backtest | None):
        raise InputError("write_report needs the Result of solve, and as backtest= only what backtest returned.")
    check_counts(paths=(paths, 2), seed=(seed, 0))
    figure_class()  # fails before the simulation does its work
    overview = summary(result, title or (result.policy._problem.name if result.policy else None))
    sections = [overview.html()]
    if result.policy:
        about = "The objective after each iteration, with the policy's own cost where that is known."
        sections.append(_section("Convergence", about, _picture(plot_convergence(result), "The convergence")))
    if result.policy and result.status != "interrupted":
        sections += _simulated(result.policy, [names] if isinstance(names, str) else names, paths, seed)
    if backtest:
        sections.append(backtest._summary().html() + _picture(backtest.plot(), "The totals of each path"))
    body = "\n".join(f"<section>\n{section}\n</section>" for section in sections)
    if hosts.is_first():
        with atomic_write(path) as file:
            file.write(PAGE.format(title=as_html(overview.title), sections=body, version=__version__).encode())


def _simulated(policy: Policy, names: Sequence[str] | None, paths: int, seed: int) -> Iterator[str]:
    problem, left_out = policy._problem, ""
    if names is None:
        states = list(dict.fromkeys(name for node in problem.nodes for name in node.program.states))
        names = [*states[:MOST_STATES], "stage_cost"]
        if len(states) > MOST_STATES:
            left_out = f" The model has {len(states) - MOST_STATES:,} more states."
    stages = max(SHORTEST_LOOK, 2 * int(problem.depths.max() + 1)) if problem.cycles else None
    keep = [name.removeprefix("dual:") for name in names if name != "stage_cost"]
    simulation = policy.simulate(paths, seed, keep=keep, stages=stages)
    about = f"The median and the spread of {listing(names)} at each stage, on {paths:,} fresh paths.{left_out}"
    yield _section("What the policy does", about, _picture(plot_fans(simulation, *names), f"Fans of {listing(names)}"))

    totals, extent = (
        simulation.totals[simulation.feasible],
        f", over their first {stages} stages only" if stages else "",
    )
    about = f"The discounted total of each of those paths{extent}."
    if len(totals) < paths:
        about += f" The policy is infeasible on {paths - len(totals):,} of them, which are not shown."
    shown = _spread(totals).html() + _picture(_histogram(totals), "The distribution of totals") if len(totals) else ""
    yield _section("Totals", about, shown)


def _spread(totals: Floats) -> Table:
    figures = totals.mean(), totals.min(), *np.percentile(totals, PERCENTILES), totals.max()
    header = "Mean", "Least", *(f"{percentile}%" for percentile in PERCENTILES), "Most"
    return Table([[rounded(figure, 6) for figure in figures]], header=header)


def _histogram(totals: Floats) -> Figure:
    figure, (axes,) = panels(1, size=(7, 3.4))
    middle, half = float(totals.max() + totals.min()) / 2, float(np.ptp(totals)) / 2
    half = max(half, 1e-3 * abs(middle)) or 1.0  # equal totals get a bar of their own, and rounding gets none
    axes.hist(totals, np.linspace(middle - 1.02 * half, middle + 1.02 * half, 32), color=BLUE, alpha=0.8)
    axes.axvline(totals.mean(), color=ORANGE, label="mean")
    axes.vlines(np.percentile(totals, [5, 95]), *axes.get_ylim(), GREY, linestyles=":", label="5% and 95%")
    axes.set(xlabel="total", ylabel="paths")
    axes.legend(frameon=False)
    return figure


def _section(heading: str, about: str, html: str) -> str:
    return f"<h2>{heading}</h2>\n<p>{as_html(about)}</p>\n{html}"


def _picture(figure: Figure, description: str) -> str:
    """The browser draws the letters, so a name may be in any script. Within an image nothing can run."""
    from matplotlib import rc_context

    drawing = io.BytesIO()
    with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    data = base64.b64encode(drawing.getvalue()).decode()
    return f'<img alt="{as_html(description)}" src="data:image/svg+xml;base64,{data}">'

"""The SMPS reader. `docs/smps.md` says what is read, what is refused and how each ambiguity is settled."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from jaxmsp.formats.smps.core import read_core
from jaxmsp.formats.smps.files import find_files, is_smps
from jaxmsp.formats.smps.independent import independent_layers
from jaxmsp.formats.smps.layers import combined
from jaxmsp.formats.smps.lines import Source
from jaxmsp.formats.smps.periods import read_periods
from jaxmsp.formats.smps.scenarios import scenario_layers
from jaxmsp.formats.smps.staging import staged
from jaxmsp.formats.smps.stoch import read_stoch
from jaxmsp.model.problem import Problem

__all__ = ["is_smps", "read_smps"]


def read_smps(
    path: Path,
    *,
    time: Path | None = None,
    stoch: Path | None = None,
    relax_integers: bool = False,
    keep_probabilities: bool = False,
) -> Problem:
    """The model in the folder `path`, or the one that the file `path` is a part of."""
    core_file, time_file, stoch_file = map(Source, find_files(path, time, stoch))
    core = core_file.parse(partial(read_core, relax_integers=relax_integers))
    with core_file.under_suspicion():
        periods = time_file.parse(partial(read_periods, core=core))
        with time_file.under_suspicion():
            randomness = stoch_file.parse(
                partial(read_stoch, core=core, periods=periods, keep_probabilities=keep_probabilities)
            )
    periods.postpone_rows(core, randomness.entries)
    graphs = independent_layers(randomness.blocks, core, periods)
    if randomness.scenarios:
        graphs.append(scenario_layers(randomness.scenarios, core, periods))
    return staged(combined(graphs, stoch_file.name), core, periods)

"""Multistage stochastic linear programming with batched LP kernels in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `jaxmsp --help` imports neither JAX nor SciPy.
_HOMES = {
    "errors": ["InputError", "JaxmspError", "JaxmspWarning", "NoOptimumError"],
    "formats": ["read", "write"],
    "formats.linopy.models": ["from_linopy"],
    "formats.linopy.networks": ["from_pypsa"],
    "model.builder": ["Model", "Stage"],
    "model.distributions": ["Discrete", "Sampler"],
    "model.graphs": ["Graph", "LinearGraph", "MarkovGraph"],
    "model.sampling": ["Samples"],
    "processes.autoregressive": ["PeriodicAR"],
    "processes.markov": ["MarkovChain"],
    "solving": ["solve"],
    "training.result": ["Result"],
    "methods.cutting_plane.doasa": ["AND", "CUPPS", "DOASA", "ReSa", "SDDP"],
    "methods.bounds.method": ["Bounds"],
    "methods.bounds.inner": ["inner_bound"],
    "training.stopping": ["Stalling", "StatisticalGap"],
    "methods.sequential.sd": ["SD", "SDR"],
    "methods.sequential.sdlp": ["SDLP"],
    "methods.sequential.msd": ["MSD"],
    "policy.policy": ["Policy"],
    "policy.files.sddp_jl": ["read_cuts"],
    "policy.plots": ["plot_convergence", "plot_cost_to_go", "plot_fans"],
    "analysis.backtesting": ["backtest"],
    "analysis.report": ["write_report"],
    "analysis.information": ["evaluate", "value_of_information"],
    "analysis.water_values": ["water_values"],
    "methods.extensive.method": ["Extensive"],
    "backends.choice": ["Backend"],
    "runtime.cache": ["enable_cache"],
    "cost_to_go.risk": ["CVaR", "Expectation", "WorstCase"],
    "cost_to_go.robust": ["Entropic", "ModifiedChiSquared", "Wasserstein"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

if TYPE_CHECKING:  # the same names, for editors and type checkers, which run no code
    from jaxmsp.analysis.backtesting import backtest
    from jaxmsp.analysis.information import evaluate, value_of_information
    from jaxmsp.analysis.report import write_report
    from jaxmsp.analysis.water_values import water_values
    from jaxmsp.backends.choice import Backend
    from jaxmsp.cost_to_go.risk import CVaR, Expectation, WorstCase
    from jaxmsp.cost_to_go.robust import Entropic, ModifiedChiSquared, Wasserstein
    from jaxmsp.errors import InputError, JaxmspError, JaxmspWarning, NoOptimumError
    from jaxmsp.formats import read, write
    from jaxmsp.formats.linopy.models import from_linopy
    from jaxmsp.formats.linopy.networks import from_pypsa
    from jaxmsp.methods.bounds.inner import inner_bound
    from jaxmsp.methods.bounds.method import Bounds
    from jaxmsp.methods.cutting_plane.doasa import AND, CUPPS, DOASA, SDDP, ReSa
    from jaxmsp.methods.extensive.method import Extensive
    from jaxmsp.methods.sequential.msd import MSD
    from jaxmsp.methods.sequential.sd import SD, SDR
    from jaxmsp.methods.sequential.sdlp import SDLP
    from jaxmsp.model.builder import Model, Stage
    from jaxmsp.model.distributions import Discrete, Sampler
    from jaxmsp.model.graphs import Graph, LinearGraph, MarkovGraph
    from jaxmsp.model.sampling import Samples
    from jaxmsp.policy.files.sddp_jl import read_cuts
    from jaxmsp.policy.plots import plot_convergence, plot_cost_to_go, plot_fans
    from jaxmsp.policy.policy import Policy
    from jaxmsp.processes.autoregressive import PeriodicAR
    from jaxmsp.processes.markov import MarkovChain
    from jaxmsp.runtime.cache import enable_cache
    from jaxmsp.solving import solve
    from jaxmsp.training.result import Result
    from jaxmsp.training.stopping import Stalling, StatisticalGap
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'jaxmsp' has no attribute {name!r}")
        return getattr(import_module(f"jaxmsp.{_HOME_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AND",
    "CUPPS",
    "DOASA",
    "MSD",
    "SD",
    "SDDP",
    "SDLP",
    "SDR",
    "Backend",
    "Bounds",
    "CVaR",
    "Discrete",
    "Entropic",
    "Expectation",
    "Extensive",
    "Graph",
    "InputError",
    "JaxmspError",
    "JaxmspWarning",
    "LinearGraph",
    "MarkovChain",
    "MarkovGraph",
    "Model",
    "ModifiedChiSquared",
    "NoOptimumError",
    "PeriodicAR",
    "Policy",
    "ReSa",
    "Result",
    "Sampler",
    "Samples",
    "Stage",
    "Stalling",
    "StatisticalGap",
    "Wasserstein",
    "WorstCase",
    "backtest",
    "enable_cache",
    "evaluate",
    "from_linopy",
    "from_pypsa",
    "inner_bound",
    "plot_convergence",
    "plot_cost_to_go",
    "plot_fans",
    "read",
    "read_cuts",
    "solve",
    "value_of_information",
    "water_values",
    "write",
    "write_report",
]

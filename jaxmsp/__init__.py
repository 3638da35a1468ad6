"""Multistage stochastic linear programming with batched LP kernels in JAX."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `jaxmsp --help` imports neither JAX nor SciPy.
_HOMES = {
    "errors": ["InputError", "JaxmspError", "JaxmspWarning", "NoOptimumError"],
    "formats": ["read", "write"],
    "model.builder": ["Model", "Stage"],
    "model.distributions": ["Discrete", "Sampler"],
    "model.graphs": ["Graph", "LinearGraph", "MarkovGraph"],
    "model.sampling": ["Samples"],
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
    "policy.plots": ["plot_convergence", "plot_cost_to_go", "plot_fans"],
    "analysis.information": ["evaluate", "value_of_information"],
    "methods.extensive.method": ["Extensive"],
    "backends.choice": ["Backend"],
    "runtime.cache": ["enable_cache"],
    "cost_to_go.risk": ["CVaR", "Expectation", "WorstCase"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxmsp' has no attribute {name!r}")
    return getattr(import_module(f"jaxmsp.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__

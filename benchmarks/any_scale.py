"""Thousands of seeded models in other units, with unused penalties and loose bounds, against their known optima.

Each is trained, saved, loaded and followed along every path. Name some groups to run only those. The exit code is 1 if
any number was wrong.
"""

from __future__ import annotations

import argparse
import contextlib
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import jaxmsp as msp

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from rescaled_models import OnePivot, check_bounds, check_policy, varied_model

SEEDS_SHOWN = 8


class Group(NamedTuple):
    models: int
    method: Any
    backend: str
    options: dict[str, Any]  # of `varied_model`
    iterations: int = 200


GROUPS = {
    "default": Group(1500, "auto", "auto", {}),
    "three-sites": Group(400, "auto", "auto", {"sites": 3}),
    "inexact-cuts": Group(60, "auto", "auto", {"outcomes": (1, 36, 36)}),
    "capped-pivots": Group(100, OnePivot(), "simplex", {"outcomes": (1, 10, 10), "sites": 2}),
    "large-stages": Group(16, "auto", "auto", {"outcomes": (1, 10, 10), "sites": 24}, iterations=8),
    "cupps": Group(50, "cupps", "auto", {}),
    "extensive": Group(500, "extensive", "auto", {"sites": 2}),
    "bounds": Group(80, "bounds", "highs", {}),
    "simplex": Group(300, "auto", "simplex", {}),
    "ipm": Group(30, "auto", "ipm", {"kind": "hydro"}),
    "pdhg": Group(30, "auto", "pdhg", {"kind": "hydro"}),
}


def outcome(seed: int, group: Group) -> str:
    """The run's status, or what was wrong with it."""
    case = varied_model(seed, **group.options)
    try:
        result = msp.solve(case.model, group.method, backend=group.backend, iterations=group.iterations, seed=seed)
        check_bounds(case, result)
        if result.status == "optimal" and result.policy:
            check_policy(case, result, result.policy)
            result.policy.save("trained.policy")
            check_policy(case, result, msp.Policy.load("trained.policy", case.model))
    except AssertionError as error:
        return f"WRONG: {error}"
    except msp.NoOptimumError as error:
        return f"WRONG: called {error.status}"
    except msp.JaxmspError as error:
        return f"error: {str(error)[:30]}"
    return result.status


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=", ".join(GROUPS))
    parser.add_argument("--share", type=float, default=1.0, help="of each group's models")
    arguments, any_wrong = parser.parse_args(), False
    for name in arguments.groups:
        seeds = defaultdict(list)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for seed in range(round(arguments.share * GROUPS[name].models)):
                seeds[outcome(seed, GROUPS[name])].append(seed)
        for ending, own in sorted(seeds.items()):
            shown = "" if ending == "optimal" else f", seeds {own[:SEEDS_SHOWN]}"
            print(f"{name:14}{len(own):6,} {ending}{shown}", flush=True)
            any_wrong |= ending.startswith("WRONG")
    return int(any_wrong)


if __name__ == "__main__":
    sys.exit(main())

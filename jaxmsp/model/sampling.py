"""Replacing noise that is too large to enumerate by a sample of it, and drawing the next step of a path."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.noise import Noise
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints

ENUMERATED_BY_DEFAULT = 20_000  # outcomes of a node that are all used unless the user says otherwise
DEFAULT_SAMPLES = 200
MOST_OUTCOMES = 100_000_000  # of a node, however they were asked for
MOST_SOBOL_BLOCKS = 21_201  # the dimensions for which SciPy has direction numbers
SCHEMES = ("latin", "sobol", "random")


@dataclass(frozen=True)
class Samples:
    """How a node with many outcomes is sampled for training.

    Args:
        count: The most outcomes of a node, or "all". By default a node with over 20,000 gets a sample of 200.
        scheme: "latin" for a Latin hypercube, "sobol" for Sobol points, or "random" for independent draws.

    Raises:
        InputError: The count or the scheme is none of these.
    """

    count: int | Literal["all"] | None = None
    scheme: str = "latin"

    def __post_init__(self) -> None:
        whole = isinstance(self.count, int | np.integer) and 1 <= self.count <= MOST_OUTCOMES
        if not whole and self.count not in ("all", None):
            raise InputError(f'--samples must be "all" or a count from 1 to {MOST_OUTCOMES:,}, not {self.count!r}.')
        if self.scheme not in SCHEMES:
            raise InputError(f"The sampling scheme must be one of {', '.join(SCHEMES)}, not {self.scheme!r}.")

    def applied_to(self, problem: Problem, seed: int) -> Problem:
        """`problem` itself if no node needs sampling. A node's sample depends only on the seed and its number."""
        nodes, sampled = list(problem.nodes), False
        for number in np.flatnonzero(problem.depths >= 0).tolist():
            node = nodes[number]
            if count := self._needed(node.noise, node.name):
                if any(number in numbers for numbers in problem.hidden):
                    raise InputError(f"A sample would give the hidden node {node.name} away. Leave out --samples.")
                identity = problem.sample_numbers[number] if problem.sample_numbers else number
                values = self._draw(node.noise, count, np.random.default_rng([seed, 1, identity]))
                nodes[number], sampled = replace(node, noise=Noise.of(values, np.full(count, 1 / count))), True
        return replace(problem, nodes=tuple(nodes)) if sampled else problem

    def counts(self, problem: Problem) -> list[int | float]:
        """How many outcomes each node will have, without drawing any."""
        reached = zip(problem.nodes, problem.depths >= 0)
        return [(self._needed(node.noise, node.name) if used else 0) or node.noise.count for node, used in reached]

    def _needed(self, noise: Noise, name: str) -> int:
        """The size of the sample that stands in for `noise`; 0 if it is used whole."""
        if self.count is None:
            return DEFAULT_SAMPLES if noise.count > ENUMERATED_BY_DEFAULT else 0
        if self.count != "all":
            return self.count if noise.count > self.count else 0
        if noise.count > MOST_OUTCOMES:
            many = "infinitely many" if noise.count == math.inf else f"about 10^{math.log10(noise.count):.0f}"
            raise InputError(f"Node {name} has {many} outcomes, too many to use them all. Give --samples a count.")
        return 0

    def _draw(self, noise: Noise, count: int, rng: np.random.Generator) -> Floats:
        shape = (count, len(noise.blocks))
        if self.scheme == "sobol":
            from scipy.stats import qmc  # slow to import

            if shape[1] > MOST_SOBOL_BLOCKS:
                raise InputError(
                    f"Sobol points take at most {MOST_SOBOL_BLOCKS:,} independent random values in a node, not "
                    f"{shape[1]:,}. Use the sampling scheme latin."
                )
            with warnings.catch_warnings(action="ignore"):  # Sobol points prefer powers of two; any count is valid
                uniforms = qmc.Sobol(shape[1], bits=53, rng=rng).random(count)
        elif self.scheme == "latin":
            uniforms = (rng.random(shape).argsort(axis=0) + rng.random(shape)) / count
        else:
            uniforms = rng.random(shape)
        return noise.at_uniforms(uniforms, rng)


class Choices:
    """What can follow each node: from its entry of `starts` on, the `targets` with their `weights`."""

    def __init__(self, starts: Ints, targets: Ints, weights: Floats) -> None:
        self._starts, self._targets, self._edges = starts, targets, np.append(0, np.cumsum(weights))
        self.mass = np.diff(self._edges[starts])  # the total weight that leaves each node

    def at(self, nodes: Any, uniforms: Any) -> Ints:
        """The target that follows each node at its uniform draw."""
        chosen = np.searchsorted(self._edges, self._edges[self._starts[nodes]] + uniforms * self.mass[nodes], "right")
        return self._targets[np.minimum(chosen, self._starts[nodes + 1]) - 1]

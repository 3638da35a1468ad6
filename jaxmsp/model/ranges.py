"""The ranges of a node's outcomes, and of the data that depend on them."""

from __future__ import annotations

import math

import numpy as np

from jaxmsp.model.noise import Continuous, Noise, Table
from jaxmsp.model.problem import Node
from jaxmsp.model.program import Affine, Floats

Box = tuple[Floats, Floats]


def feature_box(node: Node) -> Box:
    """Limits on each feature of the node's outcomes; infinite where they are not known."""
    size = node.noise.size + len(node.program.products)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    for block in node.noise.blocks:
        if isinstance(block, Table):
            lower[block.columns], upper[block.columns] = block.support[0].min(axis=0), block.support[0].max(axis=0)
        elif isinstance(block, Continuous):
            with np.errstate(all="ignore"):
                ends = np.ravel(block.quantile(np.array([0.0, 1.0])))
            lower[block.columns], upper[block.columns] = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    for feature, (left, right) in enumerate(node.program.products, node.noise.size):
        lower[feature], upper[feature] = product((lower[left], upper[left]), (lower[right], upper[right]))
    return lower, upper


def total_mass(noise: Noise) -> float:
    """The sum of the probabilities, which is 1 unless the user asked to keep others."""
    return math.prod(float(block.probabilities.sum()) for block in noise.blocks if isinstance(block, Table))


def least(data: Affine, box: Box) -> Floats:
    """A lower limit on each entry over the features in `box`."""
    return _at_corner(data, box[0], box[1])


def most(data: Affine, box: Box) -> Floats:
    return _at_corner(data, box[1], box[0])


def _at_corner(data: Affine, if_rising: Floats, if_falling: Floats) -> Floats:
    """Each entry, with each feature at the value that goes with the sign of its slope."""
    slopes, features = data.slope.data, data.slope.indices
    if len(slopes) == 0:
        return data.base.copy()
    terms = slopes * np.where(slopes > 0, if_rising[features], np.where(slopes < 0, if_falling[features], 0))
    entries = np.repeat(np.arange(len(data.base)), np.diff(data.slope.indptr))
    return data.base + np.bincount(entries, terms, len(data.base))


def span(data: Affine, box: Box) -> Box:
    return least(data, box), most(data, box)


def state_box(node: Node) -> Box:
    """Limits on the node's outgoing state in any outcome."""
    box, program = feature_box(node), node.program
    return least(program.lower, box)[program.outgoing], most(program.upper, box)[program.outgoing]


def product(first: Box, second: Box) -> Box:
    """The range of a product. Zero times an infinite limit is zero, since the values themselves are finite."""
    with np.errstate(invalid="ignore"):
        corners = np.array([np.where((a == 0) | (b == 0), 0, a * b) for a in first for b in second])
    return corners.min(axis=0), corners.max(axis=0)

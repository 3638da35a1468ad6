"""The order in which the unknowns of a sparse symmetric matrix are eliminated, in groups that make well-filled tiles.

A set of unknowns is often a Python integer with a bit for each, since these are joined and counted very fast.
"""

from __future__ import annotations

import heapq
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from jaxmsp.model.program import Bools, Ints
from jaxmsp_kernels.linalg.elimination import TILE

# Least fill saves half the work of least degree, and depends less on ties, but its search is affordable only so far.
SEARCH_UNKNOWNS, SEARCH_PRODUCTS = 30_000, 10**8
MATCHINGS = 3  # of pairs, of pairs of pairs, and of what is left
PARTNERS = 12  # the nearest entries below a pivot that may join its group
LEAST_LIKENESS = 0.15  # the share of their neighbours that two groups must have in common to join


def graph_of(edges: Ints, size: int) -> sparse.csr_array:
    """The symmetric pattern with these `edges` (2, edges), and nothing on its diagonal."""
    edges = edges[:, edges[0] != edges[1]]
    one_way = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (size, size))
    return one_way + one_way.T


def rough_products(graph: sparse.csr_array) -> int:
    """The products of single numbers in a factorisation, under an order that is quick to find."""
    order = _least_degree(graph)
    return products_of(fill_of(graph[order][:, order]))


def grouped(graph: sparse.csr_array, is_negative: Bools) -> Ints:
    """The group of each unknown. Groups are numbered in their order of elimination, and each has one sign."""
    searches = len(is_negative) <= SEARCH_UNKNOWNS and rough_products(graph) <= SEARCH_PRODUCTS
    ordered, edges = _least_fill if searches else _least_degree, np.stack(graph.nonzero())

    def quotient(groups: Ints) -> sparse.csr_array:
        return graph_of(groups[edges], groups.max() + 1)

    groups = np.argsort(ordered(graph))
    for _ in range(MATCHINGS):
        groups = _matched(quotient(groups), np.bincount(groups), np.bincount(groups, is_negative) > 0)[groups]
    return np.argsort(ordered(quotient(groups)))[groups]


def fill_of(graph: sparse.csr_array) -> list[int]:
    """The entries below each pivot of the factor. Bit k stands for the unknown k + 1 after the pivot."""
    later, fill = sparse.triu(graph, 1, "csr"), [0] * graph.shape[0]
    for pivot, (start, stop) in enumerate(pairwise(later.indptr.tolist())):
        for other in later.indices[start:stop].tolist():
            fill[pivot] |= 1 << (other - pivot - 1)
        if to_parent := (fill[pivot] & -fill[pivot]).bit_length():
            fill[pivot + to_parent] |= fill[pivot] >> to_parent
    return fill


def products_of(fill: list[int]) -> int:
    return sum(below.bit_count() * (below.bit_count() + 1) // 2 for below in fill)


def rows_of(fill: list[int]) -> list[Ints]:
    """The same entries by their rows."""
    packed = (np.frombuffer(below.to_bytes(below.bit_length() // 8 + 1, "little"), np.uint8) for below in fill)
    return [pivot + 1 + np.flatnonzero(np.unpackbits(own, bitorder="little")) for pivot, own in enumerate(packed)]


def _least_degree(graph: sparse.csr_array) -> Ints:
    """SuperLU's multiple minimum degree. It comes only with a factorisation, so this asks for an empty one."""
    dominant = (sparse.diags_array(4 * graph.sum(axis=0) + 1) - graph).tocsc()
    found = spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(found.perm_c)


def _least_fill(graph: sparse.csr_array) -> Ints:
    """Always the unknown whose neighbours lack the fewest edges among themselves (Tinney and Walker, 1967)."""
    around = [{own, *graph.indices[start:stop].tolist()} for own, (start, stop) in enumerate(pairwise(graph.indptr))]
    bits = [sum(1 << other for other in own) for own in around]

    def lacking(own: int) -> int:
        return len(around[own]) ** 2 - sum([(bits[own] & bits[other]).bit_count() for other in around[own]])

    scores = {own: lacking(own) for own in range(len(around))}
    queue, order = sorted((score, own) for own, score in scores.items()), list[int]()
    while queue:
        score, pivot = heapq.heappop(queue)
        if scores.get(pivot) != score:
            continue
        clique = bits[pivot]
        leaving = {own for own in around[pivot] if bits[own] | clique == clique}  # these add no fill after the pivot
        staying, gone = around[pivot] - leaving, sum(1 << own for own in leaving)
        order += sorted(leaving)
        for own in leaving:
            del scores[own]
        for own in staying:
            around[own], bits[own] = (around[own] | staying) - leaving, (bits[own] | clique) ^ gone
        for own in staying:
            scores[own] = lacking(own)
            heapq.heappush(queue, (scores[own], own))
    return np.array(order)


def _matched(graph: sparse.csr_array, sizes: Ints, is_negative: Bools) -> Ints:
    """New numbers for groups, after those with the most alike neighbours in the factor have joined in pairs."""
    fill = fill_of(graph)
    around, pairs = [(below << 1 | 1) << pivot for pivot, below in enumerate(fill)], list[tuple[int, int]]()
    last_child: dict[tuple, int] = {}
    for pivot, rows in enumerate(below.tolist() for below in rows_of(fill)):
        for row in rows:
            around[row] |= 1 << pivot
        pairs += [(pivot, row) for row in rows[:PARTNERS]]
        if (parent := tuple(rows[:1])) in last_child:
            pairs.append((last_child[parent], pivot))
        last_child[parent] = pivot

    first, second = np.array(pairs, int).reshape(-1, 2).T
    fits = (sizes[first] + sizes[second] <= TILE) & (is_negative[first] == is_negative[second])
    likeness = {
        (one, other): (around[one] & around[other]).bit_count() / (around[one] | around[other]).bit_count()
        for one, other in zip(first[fits].tolist(), second[fits].tolist())
    }
    joins, taken = np.arange(len(fill)), set[int]()
    for pair in sorted(likeness, key=likeness.__getitem__, reverse=True):
        if likeness[pair] >= LEAST_LIKENESS and taken.isdisjoint(pair):
            taken.update(pair)
            joins[pair[0]] = pair[1]
    return np.unique(joins, return_inverse=True)[1]

"""The tree of a map's itineraries (its symbolic dynamics): walking it, counting it, and the region of one path.

A node is the interval I of values that the latest sample can take. Its child by branch B is f(I ∩ B).
"""

from collections.abc import Iterator

import numpy as np

from fastest.kernels.base.aliases import Flag
from fastest.kernels.base.inner import inner
from fastest.kernels.base.jit import jit
from fastest.kernels.base.threads import halted
from fastest.kernels.chaos.branches import Cells, clip, cut, enters, image, inverse, take_branch, touches

NODE = np.dtype([("branch", np.intp), ("p", float), ("q", float), ("s0", float), ("h", float)], align=True)


@inner
def root(branches: np.ndarray, length: int) -> np.ndarray:
    """An array for a path of `length` branches, with the root of the tree in its first place."""
    path = np.zeros(length + 1, NODE)
    path[0].p, path[0].q = branches[0].low, branches[0].high
    return path


@inner
def next_node(branches: np.ndarray, cells: Cells, path: np.ndarray, k: int) -> int:
    """Move on from the node `path[k]`, depth first and in lexical order. Returns the new depth, or 0 at the end."""
    if k < len(path) - 1:
        k += 1
        path[k].branch = -1
    while k > 0:
        parent, node = path[k - 1], path[k]
        for i in range(node.branch + 1, len(branches)):
            if enters(branches[i], parent.p, parent.q):
                node.branch = i
                node.p, node.q, node.s0, node.h = take_branch(branches[i], cells, parent.p, parent.q)
                return k
        k -= 1
    return 0


@jit
def unrank(
    branches: np.ndarray, cells: Cells, ranks: np.ndarray, rows: np.ndarray, out: np.ndarray, halt: Flag
) -> None:
    """Write itinerary number `ranks[n]` in row n of `out`. `rows` lists the rows in order of rank."""
    length = out.shape[1]
    path = root(branches, length)
    rank, k = -1, 0
    for n in rows:
        while rank < ranks[n]:
            k = next_node(branches, cells, path, k)
            rank += k == length
            if halted(halt):
                return
        for j in range(length):
            out[n, j] = path[j + 1].branch


@jit
def _children(branches: np.ndarray, cells: Cells, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The children of the intervals p + qj, and the parent of each."""
    children, parents = [], []
    for parent, node in enumerate(nodes):
        for branch in branches:
            if enters(branch, node.real, node.imag):
                p, q, _, _ = take_branch(branch, cells, node.real, node.imag)
                children.append(complex(p, q))
                parents.append(parent)
    return np.array(children), np.array(parents)


def counts(branches: np.ndarray, cells: Cells) -> Iterator[tuple[int, int]]:
    """For length 0, 1, 2, ..., the number of itineraries, and of the different intervals that they end in.

    Nodes with the same interval have the same subtree, so a level is a few intervals, each with a count.
    The counts are Python's integers, which do not overflow.
    """
    nodes, ways = np.array([complex(branches["low"][0], branches["high"][0])]), np.ones(1, object)
    while True:
        yield ways.sum(), len(nodes)
        children, parents = _children(branches, cells, nodes)
        order = np.argsort(children)
        nodes, starts = np.unique(children[order], return_index=True)
        ways = np.add.reduceat(ways[parents[order]], starts)


@jit
def regions(
    branches: np.ndarray, cells: Cells, itinerary: np.ndarray, slack: float, ends: np.ndarray, halt: Flag
) -> int:
    """Set `ends[k]` to the least and greatest sample k of the orbits that follow an itinerary.

    Orbits may miss the map by `slack` at each step. Returns the first step whose branch is out of reach, or -1.
    """
    p, q = branches[0].low, branches[0].high
    for k in range(len(itinerary)):
        branch = branches[itinerary[k]]
        if not touches(branch, p, q) or halted(halt):
            return k
        ends[k, 0], ends[k, 1] = cut(branch, p, q)
        p, q = image(branch, cells, ends[k, 0], ends[k, 1])
    ends[len(itinerary), 0], ends[len(itinerary), 1] = p, q
    for k in range(len(itinerary) - 1, -1, -1):
        # An end moves only if its image was cut off: the inverse cannot undo a contraction.
        branch, start, stop = branches[itinerary[k]], ends[k, 0], ends[k, 1]
        p, q = image(branch, cells, start, stop)
        low, high, falls = ends[k + 1, 0] - slack, ends[k + 1, 1] + slack, int(branch.sign < 0)
        if low > p and q - p > branch.rounding:
            ends[k, falls] = clip(inverse(branch, cells, low), start, stop)
        if high < q and q - p > branch.rounding:
            ends[k, 1 - falls] = clip(inverse(branch, cells, high), start, stop)
        if halted(halt):
            return k
    return -1

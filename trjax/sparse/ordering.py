"""Orders of elimination, from the graph of a symmetric matrix alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from .matrix import Pattern, hubs

_SMOOTHING_SWEEPS = 3
_FEWEST_SEGMENTS = 8


class Band(NamedTuple):
    """Independent banded segments of one length, and after them a border of dense rows."""

    nodes: np.ndarray  # [place, segment], padded with the size of the matrix
    border: np.ndarray
    width: int  # of the band below the diagonal

    @property
    def reach(self) -> int:
        """The entries below the diagonal in a column of the factor."""
        return self.width + len(self.border)

    def order(self, size: int) -> np.ndarray:
        return np.r_[self.nodes.T[size > self.nodes.T], self.border]


def graph_of(pattern: Pattern) -> Any:
    matrix = pattern.marked()
    return (matrix + matrix.T).tocsr()


def find_band(pattern: Pattern, size: int) -> Band:
    """The nodes from `size` on are constraints. Each follows its variables, so that its pivot
    is not zero."""
    graph = graph_of(pattern)
    is_dense = hubs(np.diff(graph.indptr))
    inner, border = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    if not len(inner):
        inner, border = border, inner
    graph, size = graph[inner][:, inner].astype(float), int(np.sum(inner < size))
    count, labels = csgraph.connected_components(graph, directed=False)
    edges, reads = graph.tocoo(), graph[size:, :size]

    def completed(keys: np.ndarray) -> np.ndarray:
        """The place of each node."""
        ranks = np.argsort(np.lexsort((keys[:size], labels[:size])))
        last = np.zeros(len(labels) - size)
        np.maximum.at(last, reads.tocoo().row, ranks[reads.indices] + 0.5)
        return np.argsort(np.lexsort((np.r_[ranks, last], labels)))

    width = lambda places: int(np.max(places[edges.row] - places[edges.col], initial=1))
    places = min(map(completed, _candidates(graph, labels)), key=width)
    sizes = np.bincount(labels)
    nodes = inner[np.argsort(places)][:, None]
    if count >= _FEWEST_SEGMENTS and count * sizes.max() <= 2 * len(labels):
        nodes = np.full((sizes.max(), count), pattern.shape[0])
        nodes[places - (np.cumsum(sizes) - sizes)[labels], labels] = inner
    return Band(nodes.astype(np.int32), border.astype(np.int32), width(places))


def _candidates(graph: Any, labels: np.ndarray) -> list[np.ndarray]:
    """Keys to sort by: the user's order, Cuthill and McKee's (1969), and the distance along each
    component between pseudo-peripheral nodes (Gibbs, Poole and Stockmeyer 1976)."""
    ends = np.cumsum(np.bincount(labels)) - 1
    distances = [np.zeros(len(labels))]
    for _ in range(3):
        farthest = np.lexsort((distances[-1], labels))[ends]
        distances.append(csgraph.dijkstra(graph, indices=farthest, unweighted=True, min_only=True))
    cuthill_mckee = np.argsort(csgraph.reverse_cuthill_mckee(graph, True))
    keys: list[Any] = [np.arange(len(labels)), cuthill_mckee, distances[-1] - distances[-2]]
    for _ in range(_SMOOTHING_SWEEPS):
        keys.append((graph @ keys[-1] + keys[-1]) / (graph.sum(axis=1) + 1))
    return keys


class Elimination(NamedTuple):
    """The columns of a factor L."""

    order: np.ndarray  # the node of each
    parents: np.ndarray  # the first row of each below the diagonal, or -1
    counts: np.ndarray  # of its entries there


def filled_columns(above: Any) -> Iterator[set[int]]:
    """The rows of each column of L below its diagonal, from the matrix's upper triangle in CSR.
    A set changes once the next is asked for."""
    pending: dict[int, set[int]] = {}
    indices, starts = above.indices, above.indptr.tolist()
    for node in range(above.shape[0]):
        below = pending.pop(node, set())
        below.update(indices[starts[node] : starts[node + 1]].tolist())
        below.discard(node)
        yield below
        if below:
            parent = min(below)
            smaller, larger = sorted((below, pending.get(parent, set())), key=len)
            larger |= smaller
            pending[parent] = larger


def eliminate(pattern: Pattern, order: np.ndarray, most_work: float) -> Elimination | None:
    """Unless finding L is more work than this."""
    above = scipy.sparse.triu(graph_of(pattern)[order][:, order], 1, "csr")
    parents, counts, work = [], [], 0
    for below in filled_columns(above):
        if (work := work + len(below) ** 2) > most_work:
            return None
        counts.append(len(below))
        parents.append(min(below, default=-1))
    return Elimination(order, np.array(parents), np.array(counts))


def by_minimum_degree(pattern: Pattern) -> np.ndarray:
    from scipy.sparse.linalg import spilu

    graph = graph_of(pattern).astype(float)
    is_dense = hubs(np.diff(graph.indptr)) & (np.diff(graph.indptr) > 10 * graph.shape[0] ** 0.5)
    graph = graph[~is_dense][:, ~is_dense]
    # With everything dropped, SuperLU does little but order the matrix.
    dominant = (graph + scipy.sparse.diags_array(100 * graph.sum(axis=1) + 1)).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    order = np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **options).perm_c)
    return np.r_[np.flatnonzero(~is_dense)[order], np.flatnonzero(is_dense)]


def resolved(links: np.ndarray) -> np.ndarray:
    """For each entry, the end of its chain of `links`, which links to itself."""
    while not np.array_equal(further := links[links], links):
        links = further
    return links

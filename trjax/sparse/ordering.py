"""Orders of elimination, from the graph of a symmetric matrix alone."""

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


def eliminate(pattern: Pattern, most_work: float) -> Elimination | None:
    """In an order of minimum degree, unless finding L is more work than this."""
    from scipy.sparse.linalg import spilu

    graph = graph_of(pattern).astype(float)
    is_dense = hubs(np.diff(graph.indptr)) & (np.diff(graph.indptr) > 10 * graph.shape[0] ** 0.5)
    graph, border = graph[~is_dense][:, ~is_dense], int(is_dense.sum())
    # With everything dropped, SuperLU does little but order the matrix.
    dominant = (graph + scipy.sparse.diags_array(100 * graph.sum(axis=1) + 1)).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    order = np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **options).perm_c)
    above = scipy.sparse.triu(graph[order][:, order], 1, "csr")
    pending: dict[int, set[int]] = {}
    parents, counts, work = [], [], 0
    for node in range(len(order)):
        below = pending.pop(node, set())
        below.update(above.indices[above.indptr[node] : above.indptr[node + 1]].tolist())
        below.discard(node)
        counts.append(len(below) + border)
        parents.append(min(below, default=len(order)))
        if (work := work + counts[-1] ** 2) > most_work:
            return None
        if below:
            smaller, larger = sorted((below, pending.get(parents[-1], set())), key=len)
            larger |= smaller
            pending[parents[-1]] = larger
    order = np.r_[np.flatnonzero(~is_dense)[order], np.flatnonzero(is_dense)]
    links = np.r_[parents, np.arange(len(parents), len(order)) + 1].astype(int)
    links[links == len(order)] = -1
    return Elimination(order, links, np.r_[counts, np.arange(border)[::-1]].astype(int))

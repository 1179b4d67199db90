"""Find the sets of rows that links join."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def components(count: int, links: np.ndarray) -> np.ndarray:
    """A label for each of `count` nodes, shared by those that `links`, `(2, links)`, connect.

    A link may pass through a node beyond `count`. Labels count up in order of first appearance.
    """
    size = max(count, int(links.max(initial=0)) + 1)
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (size, size))
    return connected_components(graph, directed=False)[1][:count].astype(int)


def tied(count: int, sets: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """`components` of `count` rows, where each `(rows, keys)` links the rows that share a key."""
    links = [np.empty((2, 0), dtype=int)]
    end = count
    for rows, keys in sets:
        links.append(np.array([rows, end + keys]))
        end += int(keys.max(initial=0)) + 1
    return components(count, np.hstack(links))

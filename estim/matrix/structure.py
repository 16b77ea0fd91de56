"""The graph of a life cycle: which stages lead to which, its closed loops and their periods."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from estim.arrays import Bools, Floats, Ints, frozen


def pattern_of(matrices: Floats) -> Bools:
    """The cells that are positive in any matrix of a stack."""
    return np.asarray((matrices > 0).any(axis=0))


def reaches(pattern: Bools) -> Bools:
    """Whether stage i can be reached from stage j in any number of steps, none included."""
    return np.isfinite(_steps(pattern))


def classes(pattern: Bools) -> list[Ints]:
    """The sets of stages that all reach one another. An irreducible cycle has just one."""
    reached = reaches(pattern)
    first_of_class = (reached & reached.T).argmax(axis=1)
    return [np.flatnonzero(first_of_class == first) for first in np.unique(first_of_class)]


def period(pattern: Bools) -> int:
    """The greatest common divisor of the loop lengths of an irreducible pattern; 0 if no loop."""
    depth = _steps(pattern)[0].astype(int)
    tail, head = np.nonzero(pattern)
    return int(np.gcd.reduce(depth[tail] + 1 - depth[head]))


def _steps(pattern: Bools) -> Floats:
    return _shortest_paths(pattern.tobytes(), len(pattern))


@lru_cache(maxsize=32)
def _shortest_paths(cells: bytes, size: int) -> Floats:
    """A table of responses asks this hundreds of times, of one pattern."""
    pattern = np.frombuffer(cells, dtype=bool).reshape(size, size)
    return frozen(dijkstra(csr_array(pattern), unweighted=True))


def spectra(matrices: Floats) -> tuple[np.ndarray, Floats]:
    """The eigenvalues of each matrix, and for each stage the growth rate of its own class.

    Solving class by class keeps roots that two classes share from blurring each other.
    """
    roots = np.zeros(matrices.shape[:2], dtype=complex)
    radii = np.zeros(matrices.shape[:2])
    for stages in classes(pattern_of(matrices)):
        roots[:, stages] = np.linalg.eigvals(matrices[:, stages[:, None], stages])
        # In a periodic class several roots share the largest modulus; one of them is real.
        radii[:, stages] = roots[:, stages].real.max(axis=1, keepdims=True).clip(min=0)
    return roots, radii

"""How loops are compiled: cached on disk, and free of the interpreter lock so that threads can
run them side by side."""

from numba import njit

kernel = njit(cache=True, nogil=True, error_model="numpy")

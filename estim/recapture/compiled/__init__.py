"""The loops that Numba compiles: arrays in, arrays out.

They release the interpreter lock, so threads can run them side by side.
"""

from numba import njit

kernel = njit(cache=True, nogil=True, error_model="numpy")

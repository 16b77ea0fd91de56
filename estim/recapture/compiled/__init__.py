"""The loops of the likelihood and the fit tests that Numba compiles: arrays in, arrays out."""

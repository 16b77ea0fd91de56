"""Projection-matrix analysis on stacks shaped (draws, to, from): arrays in, arrays out."""

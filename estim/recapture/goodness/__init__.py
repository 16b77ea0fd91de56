"""Goodness of fit: the contingency tests of U-CARE, and a parametric bootstrap."""

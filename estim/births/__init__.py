"""Models of births: counts of young, with the formulas of the other rates."""

"""The optimum of a likelihood, what it identifies, and its profiles."""

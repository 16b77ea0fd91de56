"""Posteriors of the fitted models. PyMC and ArviZ load when needed."""

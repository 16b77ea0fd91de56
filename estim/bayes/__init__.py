"""Posteriors of the fitted models, by PyMC. Only sampling loads PyMC, and only diagnostics
ArviZ."""

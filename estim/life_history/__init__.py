"""Rates from a few numbers or a life table, and the regulation of births."""

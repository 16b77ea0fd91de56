"""Asking whether data that could be read are plausible, from all of their columns."""

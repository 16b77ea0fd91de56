"""Counts of a population: their trend, and an integrated model that joins them to the rates."""

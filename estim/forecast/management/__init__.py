"""Futures of whole animals: risk, thresholds, hunting and quotas."""

"""Rainfall and other yearly covariates."""

"""Troop sizes and their distributions (Cohen 1969)."""

"""Capture histories, from each layout that people keep them in."""

"""Capture histories and the multistate models fitted to them."""

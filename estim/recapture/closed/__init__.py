"""Closed sessions and the robust design, by the conditional likelihood of Huggins (1989)."""

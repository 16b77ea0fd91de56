"""From histories and formulas to a likelihood."""

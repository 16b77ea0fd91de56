"""Field data: checked once, then immutable."""

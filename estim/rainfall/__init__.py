"""Annual rainfall and its time-series models."""

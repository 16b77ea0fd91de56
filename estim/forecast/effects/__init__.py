"""What acts on a population beside its vital rates: an ordered list of effects."""

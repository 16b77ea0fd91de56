"""From each kind of evidence to the sources of a population model.

An adapter is a module with a function `population(evidence, request)`. Evidence on single rates,
such as fitted births, is laid over the result by `PopulationModel.with_rates`.
"""

"""Generalised linear mixed models with good and bad years, for any likelihood.

`formulas` checks a formula, and `design` builds its columns. `years` describes the random effects
of years. `laplace` integrates them out of a likelihood, `maximum` finds the variances that fit
best, and `posterior` samples them. `covariate_tests` judges a covariate against the years.
"""

"""The sources of vital rates: typed, fitted, bootstrapped or sampled from a posterior."""

"""The rates of fitted models, with their statuses and intervals."""

"""Sets of models: ranking, overdispersion and tests between models."""

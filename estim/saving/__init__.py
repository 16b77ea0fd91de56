"""Fits and posteriors on disk, in a versioned format that holds data and never code."""

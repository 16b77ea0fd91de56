"""The public fitting calls, each of which joins a reader to a fitter."""

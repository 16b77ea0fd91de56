"""The outputs of a study: tables, plots, results.json, the page and the terminal summary."""

"""The data as each likelihood reads them: counted releases, whole histories, or time at risk."""

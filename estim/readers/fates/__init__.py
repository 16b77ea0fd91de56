"""Reading deaths: pairs, a column or cells of fates, and biographies."""

"""Text files and workbooks to tables of cells, numbers and dates."""

"""What is worth measuring next, and how large a study should be."""

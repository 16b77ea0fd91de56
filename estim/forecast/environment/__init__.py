"""What makes one year differ from the next."""

"""What a run writes beside its page, and how all of it is put in place."""

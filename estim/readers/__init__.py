"""From files as people save them to checked data."""

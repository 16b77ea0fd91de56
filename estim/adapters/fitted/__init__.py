"""From a fit to the source of a rate: its design, its draws, its rain and its years."""

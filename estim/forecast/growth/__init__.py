"""Population growth, under mean conditions and in a varying environment."""

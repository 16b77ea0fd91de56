"""The plots. Each draws on the axes or figure that it is given, in one colour-blind-safe style."""

"""The sections of a report. Each is a class in a module, with a template beside it."""

"""EPICS access security: the file's grammar, its CALC expressions, and its decisions."""

"""The mosaicd program."""

"""Reads and validates job files, id lists and periods."""

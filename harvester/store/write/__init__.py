"""The one path by which a partition changes."""

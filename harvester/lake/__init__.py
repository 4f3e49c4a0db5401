"""The mirror of an output's datasets."""

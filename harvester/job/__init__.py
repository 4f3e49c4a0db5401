"""Job files, id lists and periods, read into validated values."""

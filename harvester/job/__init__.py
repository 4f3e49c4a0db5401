"""Job files, id lists, periods and settings, read into validated values."""

"""Totals of energy and prices by hour, day, month or year."""

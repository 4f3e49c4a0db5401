"""Subtracts what is held from what is wanted, and cuts the rest into queries. It sends nothing."""

"""Tests access to CCEE step by step, as a run would use it, and stores no data."""

"""Tests access step by step, the way a run would use it, and keeps nothing."""

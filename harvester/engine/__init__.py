"""A run: one query answered whole, one dataset, one job."""

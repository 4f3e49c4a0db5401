"""Harvest CCEE's SOAP services into complete, partitioned Parquet."""

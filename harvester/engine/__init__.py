"""Runs jobs: gets each query answered completely, and gives the answers to the store."""

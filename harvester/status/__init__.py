"""Reports what an output holds and what it lacks, from its files and its journal."""

"""What an output folder holds and lacks, from its files and its journal."""

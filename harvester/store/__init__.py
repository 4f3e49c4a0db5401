"""The output folder: its journal, its partition files, and reading them back."""

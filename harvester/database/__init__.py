"""Keeps tables in PostgreSQL, MySQL, MariaDB or SQLite equal to the output's datasets."""

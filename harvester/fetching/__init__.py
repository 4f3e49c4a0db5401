"""Answers one question with no job file: it runs a job of one dataset and reads its rows."""

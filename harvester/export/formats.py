"""The format that an export's file name asks for."""

from pathlib import Path

from harvester.errors import JobError
from harvester.job.problems import either

_FORMATS = (".csv", ".xlsx", ".jsonl")


def format_of(to: Path, excel_br: bool) -> str:
    format = to.suffix.lower()
    if format not in _FORMATS:
        raise JobError(f"--to {to}: the name must end in {either(_FORMATS)}")
    if excel_br and format == ".jsonl":
        raise JobError(f"--excel-br is for a .csv file, not {to}: leave it out")
    return format

"""Reads and writes the lake's state files. Each is a zip of a JSON document and some Parquet.

The zip's comment is a checksum of its members, so a file that something else has edited counts as
damaged. No name or path in a file is ever used to find another object.
"""

import hashlib
import io
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import orjson

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.objects.base import Objects, TooLarge
from harvester.soap.query import QueryTemplate
from harvester.store.commits import CommitLog
from harvester.store.copies import Copy
from harvester.store.entries import groups_from_json, groups_to_json
from harvester.store.journal.tables import FORMAT_VERSION
from harvester.store.state import Details, EventBlock, PartitionState, Summary, ranges_from_json
from harvester.store.templates import fields_of, template_id

LARGEST_FILE = 512 * 2**20
LARGEST_DOCUMENT = 256 * 2**20
_DOCUMENT = "document.json"
_COMPRESSIONS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_MALFORMED = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError),
    *(LookupError, ValueError, TypeError, AttributeError, OverflowError),
)
T = TypeVar("T")


class Stored(NamedTuple):
    """What was read under one name."""

    value: Any
    """None if the file is absent or damaged."""
    tag: str
    """Empty if the file is absent."""

    @property
    def is_damaged(self) -> bool:
        return self.value is None and bool(self.tag)


def pack(document: Any, parts: Sequence[bytes] = ()) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        text = orjson.dumps({"format": FORMAT_VERSION, "content": document})
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, zipfile.ZIP_DEFLATED)
        for number, part in enumerate(parts):
            archive.writestr(zipfile.ZipInfo(f"{number}.parquet"), part)
        archive.comment = _checksum([text, *parts])
    return content.getvalue()


def _checksum(members: Iterable[bytes]) -> bytes:
    digest = hashlib.sha256()
    for member in members:
        digest.update(member)
    return digest.hexdigest().encode()


def read(objects: Objects, name: str, parse: Callable[[Any, list[bytes]], T]) -> Stored:
    """Read a state file. One that is too large, or of a newer format, raises OutputError."""
    try:
        content, tag = objects.read(name, LARGEST_FILE)
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if any(member.compress_type not in _COMPRESSIONS for member in archive.infolist()):
                return Stored(None, tag)
            sizes = [member.file_size for member in archive.infolist()]
            if archive.getinfo(_DOCUMENT).file_size > LARGEST_DOCUMENT or sum(sizes) > LARGEST_FILE:
                raise TooLarge(f"{name} unpacks to {sum(sizes):,} bytes, which is over the limit")
            document = orjson.loads(text := archive.read(_DOCUMENT))
            require_known_format(f"{objects.place}/{name}", document["format"])
            parts = [archive.read(f"{number}.parquet") for number in range(len(sizes) - 1)]
        is_whole = archive.comment == _checksum([text, *parts])
        return Stored(parse(document["content"], parts) if is_whole else None, tag)
    except FileNotFoundError:
        return Stored(None, "")
    except TooLarge as error:
        raise OutputError(
            f"{objects.place}: {error}: restore that file from a backup, or move it away so that "
            "the next run rebuilds it. The rows are kept"
        ) from None
    except _MALFORMED:
        return Stored(None, tag)


def require_known_format(place: str, format: int) -> None:
    if format > FORMAT_VERSION:
        raise OutputError(
            f"{place} has format {format}, newer than this harvester's {FORMAT_VERSION}: upgrade "
            "ccee-harvester"
        )


def templates_to_json(templates: Iterable[QueryTemplate]) -> list[Any]:
    return sorted(map(fields_of, templates))


def templates_from_json(dataset: Dataset, stored: Iterable[Any]) -> dict[int, QueryTemplate]:
    templates = [QueryTemplate.stored(dataset.name, by, str(f), int(p)) for by, f, p in stored]
    for template in templates:
        _ = template.filters, template.id_list  # These raise if they are malformed.
    return {template_id(template): template for template in templates}


def summary_to_json(summary: Summary) -> Any:
    return summary.state.to_json(), groups_to_json(summary.coverage), summary.ranges


def summary_from_json(stored: Any, templates: dict[int, QueryTemplate]) -> Summary:
    state, coverage, ranges = stored
    summary = Summary(PartitionState.from_json(state), groups_from_json(coverage), ranges)
    ranges_from_json(ranges)  # This raises if they are malformed.
    if not templates_in(summary) <= templates.keys() or not summary.state.head:
        raise ValueError("the summary is not whole")
    return summary


def templates_in(summary: Summary) -> set[int]:
    return {each[0] for each in (*summary.coverage, *summary.ranges)}


def packed_state(copy: Copy) -> bytes:
    history = copy.details.history
    document = {
        "templates": templates_to_json(copy.templates),
        "summary": summary_to_json(copy.summary),
        "log": copy.details.log.to_json(),
        "history": [(block.commits, block.rows) for block in history],
    }
    return pack(document, [copy.details.sources, *(block.content for block in history)])


def read_state(objects: Objects, name: str, dataset: Dataset) -> Stored:
    """Read a partition's state, as a `Copy` that has no file yet."""

    def parse(document: Any, parts: list[bytes]) -> Copy:
        templates = templates_from_json(dataset, document["templates"])
        blocks = zip(document["history"], parts[1:], strict=True)
        history = [EventBlock(commits, rows, content) for (commits, rows), content in blocks]
        details = Details(CommitLog.from_json(document["log"]), parts[0], history)
        summary = summary_from_json(document["summary"], templates)
        if details.log.commits[-1].id != summary.state.head:
            raise ValueError("the log does not end in the latest commit")
        return Copy(None, summary, details, list(templates.values()))

    return read(objects, name, parse)

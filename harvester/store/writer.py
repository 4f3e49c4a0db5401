"""Writes a partition anew from its old file and new answers, a chunk of ids at a time."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from uuid import uuid4

import pyarrow as pa
import pyarrow.parquet as pq

from harvester.soap.schema import schema_of
from harvester.store.claims import claims_schema
from harvester.store.files import ORIGIN_KEY, Files, open_parquet
from harvester.store.journal import Answer
from harvester.store.layout import Layout, Partition
from harvester.store.merge import Merger
from harvester.store.pieces import Piece, chunks, gather, row_groups
from harvester.store.restatements import Restatements

SANDBOX = "sandbox"
SYNTHETIC_NOTICE = "Synthetic data from a sandbox. None of it comes from CCEE."

Answers = Mapping[Answer, Piece | None]
"""The queries that bear on a partition, each with its rows there if it has any."""


class PartitionWriter:
    def __init__(self, layout: Layout, files: Files, origin: str) -> None:
        self._layout = layout
        self._files = files
        self._metadata = {ORIGIN_KEY: origin.encode()}
        if origin == SANDBOX:
            self._metadata[b"ccee-harvester.notice"] = SYNTHETIC_NOTICE.encode()

    def write(
        self,
        partition: Partition,
        answers: Answers,
        restatements: Restatements | None = None,
        is_ours: Callable[[str | None], bool] | None = None,
    ) -> int:
        """Returns how many of the file's rows come from these answers."""
        dataset, path = partition.dataset, self._layout.file(partition)
        schema, claim_schema = schema_of(dataset), claims_schema(dataset)
        merger = Merger(dataset, list(answers), is_ours)
        fresh = {piece: answer for answer, piece in answers.items() if piece}
        incoming = self._layout.scratch / f"{uuid4().hex}.tmp"
        claims_blob, count, answered = pa.BufferOutputStream(), 0, 0
        with ExitStack() as stack:
            old, old_claims = [], []
            if path.exists():
                old = row_groups(stack.enter_context(open_parquet(path)), schema, dataset.key[0])
            if claims_file := self._files.claims(partition):
                old_claims = row_groups(claims_file, claim_schema, "lead")
            rows_out = stack.enter_context(_rows_writer(incoming, schema, self._metadata))
            claims_out = stack.enter_context(_claims_writer(claims_blob, claim_schema))
            for leads, holders in chunks([*old, *old_claims, *fresh]):
                merged = merger.merge(
                    gather(old, holders, leads, schema),
                    gather(old_claims, holders, leads, claim_schema),
                    [(fresh[piece], piece.rows_of(leads)) for piece in holders if piece in fresh],
                )
                if len(merged.rows):
                    rows_out.write_table(merged.rows.select(schema.names))
                    claims_out.write_table(merged.claims)
                count += len(merged.rows)
                answered += merged.fresh_count
                if restatements:
                    restatements.record(dataset, merged, incoming.name)
        self._files.commit(partition, incoming, count, claims_blob.getvalue())
        return answered


def _rows_writer(sink: object, schema: pa.Schema, metadata: dict[bytes, bytes]) -> pq.ParquetWriter:
    return pq.ParquetWriter(
        sink, schema.with_metadata(metadata), compression="zstd", write_page_checksum=True
    )


def _claims_writer(sink: pa.NativeFile, schema: pa.Schema) -> pq.ParquetWriter:
    numbers = [field.name for field in schema if pa.types.is_integer(field.type)]
    return pq.ParquetWriter(
        sink,
        schema,
        compression="zstd",
        use_dictionary=False,
        column_encoding={"key": "DELTA_BYTE_ARRAY"} | dict.fromkeys(numbers, "DELTA_BINARY_PACKED"),
        write_statistics=False,
        write_page_checksum=True,
    )

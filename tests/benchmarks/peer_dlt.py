"""dlt on its fast path: a parallel transformer that yields Arrow, so that nothing is normalised.

dlt has no SOAP source and no rate limiter, so the parsing and the limiter are the user's.
"""

import os

import dlt
import pyarrow as pa
from lxml import etree
from peer_calls import DATASET, FIELDS, OUTPUT, QUERIES, fetch

os.environ |= {
    "RUNTIME__DLTHUB_TELEMETRY": "false",
    "DLT_DATA_DIR": f"{OUTPUT}-work",
    "EXTRACT__WORKERS": "32",
    "EXTRACT__MAX_PARALLEL_ITEMS": "32",
    "DATA_WRITER__BUFFER_MAX_ITEMS": "100000",
    "DATA_WRITER__FILE_MAX_ITEMS": "500000",
}
NAMESPACES = {"bo": "http://xmlns.energia.org.br/BO/v2"}
PATHS = {name: "bo:" + path.replace("/", "/bo:") for name, (path, _) in FIELDS.items()}
TYPES = {
    "int": pa.int64(),
    "time": pa.timestamp("us", "UTC"),
    "number": pa.decimal128(28, 10),
    "text": pa.string(),
}


def table_of(root):
    records = root.findall(".//bo:montanteEnergia", NAMESPACES)
    texts = {n: [r.findtext(path, None, NAMESPACES) for r in records] for n, path in PATHS.items()}
    return pa.table({n: pa.array(texts[n]).cast(TYPES[kind]) for n, (_, kind) in FIELDS.items()})


@dlt.resource(selected=False)
def queries():
    yield from QUERIES


@dlt.transformer(name=DATASET, parallelized=True)
def amounts(query):
    first = etree.fromstring(fetch(*query, 1))
    pages = range(2, int(first.findtext(".//{*}totalPaginas")) + 1)
    rest = (etree.fromstring(fetch(*query, page)) for page in pages)
    return pa.concat_tables(map(table_of, (first, *rest)))


pipeline = dlt.pipeline("peer", destination=dlt.destinations.filesystem(str(OUTPUT)))
pipeline.run(queries | amounts, loader_file_format="parquet")

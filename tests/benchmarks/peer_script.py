"""What an analyst writes: one request at a time, with requests, xmltodict and pandas."""

import pandas
import xmltodict
from peer_calls import DATASET, FIELDS, OUTPUT, QUERIES, fetch


def records(contract, month):
    page = pages = 1
    while page <= pages:
        envelope = xmltodict.parse(fetch(contract, month, page))["soapenv:Envelope"]
        pages = int(envelope["soapenv:Header"]["mh:paginacao"]["mh:totalPaginas"])
        response = envelope["soapenv:Body"]["bm:listarMontanteEnergiaResponse"]
        yield from response["bm:montantes"]["bo:montanteEnergia"]
        page += 1


flat = pandas.concat(pandas.json_normalize(list(records(*query))) for query in QUERIES)
frame = pandas.DataFrame()
for name, (path, kind) in FIELDS.items():
    column = flat["bo:" + path.replace("/", ".bo:")]
    if kind == "time":
        column = pandas.to_datetime(column, utc=True, format="ISO8601")
    frame[name] = column.astype({"int": int, "number": float}.get(kind, column.dtype))
OUTPUT.mkdir()
frame.to_parquet(OUTPUT / f"{DATASET}.parquet", index=False)

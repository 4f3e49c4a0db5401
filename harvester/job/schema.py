"""The JSON Schema of job files, for editors. `python -m harvester.job.schema` rewrites our copy.

It describes the usual spellings. The loader has the last word, and accepts more.
"""

import json
from pathlib import Path
from typing import Any, get_args

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset, IdList, Option
from harvester.job import loader
from harvester.job.model import Environment, Job, Rate, Recheck, Retry
from harvester.job.shared_keys import ALIASES, SNAPSHOTS
from harvester.job.tasks import MAX_PER_REQUEST, aliases_of, keys_of

SCHEMA_PATH = Path(__file__).with_name("job.schema.json")

Schema = dict[str, Any]


def job_schema() -> Schema:
    top = _job_only() | {key: _ref(key) for key in ("periods", *ID_LISTS, "perfil", "snapshots")}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "ccee-harvester job",
        **_mapping(_with_aliases(top, ALIASES), required=["datasets"]),
        "definitions": {
            **_shared(),
            **{name: _id_list(kind) for name, kind in ID_LISTS.items()},
            "dataset_name": {
                "anyOf": [{"const": d.name, "description": d.summary} for d in DATASETS.values()]
            },
            "dataset_settings": _mapping({d.name: _settings(d) for d in DATASETS.values()})
            | {"minProperties": 1},
        },
    }


def schema_text() -> str:
    return json.dumps(job_schema(), indent=1) + "\n"


def _job_only() -> Schema:
    with_settings = {"allOf": [_ref("dataset_settings")], "maxProperties": 1}
    entry = {"anyOf": [_ref("dataset_name"), with_settings]}
    rate = {
        "requests": _whole("Requests in one window", 1, loader.MAX_REQUESTS, Rate.requests),
        "seconds": _seconds("The window's length", Rate.seconds),
        "per": {"enum": ["service", "all"], "description": "Who shares one quota"},
    }
    retry = {
        "attempts": _whole("Tries per request", 1, loader.MAX_ATTEMPTS, Retry.attempts),
        "first_wait": _seconds("The wait after a first failure", Retry.first_wait, zero=True),
        "max_wait": _seconds("The longest wait", Retry.max_wait, zero=True),
        "patience": _seconds("The longest outage to wait out", Retry().longest_outage, zero=True),
    }
    return {
        "datasets": {
            "description": "What to harvest",
            "anyOf": [_list_of(entry), _ref("dataset_name"), _ref("dataset_settings")],
        },
        "environment": {"enum": list(get_args(Environment)), "default": Job.environment},
        "output": {"type": "string", "description": "By default output/<environment>"},
        "rate": _mapping(rate),
        "retry": _mapping(retry),
        "concurrency": _whole(
            "Requests in flight, per service", 1, loader.MAX_CONCURRENCY, Job.concurrency
        ),
        "timeout": _seconds("The time for one request, once sent", Job.timeout),
        "lookback": _whole("Months until data is settled", 0, loader.MAX_LOOKBACK, Job.lookback),
        "recheck": {
            "enum": list(get_args(Recheck)),
            "default": Job.recheck,
            "description": "How often provisional data is asked for again",
        },
        "follow_reruns": {
            "type": "boolean",
            "default": Job.follow_reruns,
            "description": "Ask for a month again when CCEE re-runs its accounting",
        },
    }


def _shared() -> Schema:
    examples = ["2024", "2024-05", "2024-01..2024-06", "this month", "last 3 months..today"]
    end = {"type": ["string", "integer"], "examples": examples}
    period = {"anyOf": [end, _mapping({"from": end, "to": end}, required=["from", "to"])]}
    return {
        "period": period,
        "periods": _one_or_more(_ref("period"), "Days in Brasília, both ends included"),
        "perfil": {"type": ["integer", "string"], "description": "The profile to ask under"},
        "snapshots": {"enum": list(SNAPSHOTS), "description": "Which months of each period"},
        "all": {"type": "boolean", "description": "Ignore the job's id lists"},
        "page_size": {
            "anyOf": [
                _whole("Records per page", 1, MAX_PER_REQUEST),
                {"const": "max", "description": "The largest page that the service takes"},
            ]
        },
        "ids_per_request": _whole("Ids in one request, at most", 1, MAX_PER_REQUEST),
        "id": {"type": ["integer", "string"], "minLength": 1},
        "id_file": _mapping(
            {
                "file": {"type": "string", "description": "A text, CSV or xlsx file"},
                "column": {"type": ["string", "integer"], "description": "The column's header"},
                "sheet": {"type": ["string", "integer"], "description": "The sheet's name"},
            },
            required=["file"],
        ),
    }


def _id_list(kind: IdList) -> Schema:
    feeders = [dataset.name for dataset in DATASETS.values() if dataset.offers(kind.name)]
    schema = _one_or_more(_ref("id"), f"The {kind.noun}s to ask by")
    schema["anyOf"] += [_ref("id_file"), _mapping({"from": {"enum": feeders}}, required=["from"])]
    return schema


def _settings(dataset: Dataset) -> Schema:
    options = {option.name: _option(option) for option in dataset.options}
    keys = {key: options.get(key) or _ref(key) for key in keys_of(dataset)}
    schema = _mapping(_with_aliases(keys, aliases_of(dataset)))
    return schema | {"type": ["object", "null"], "description": dataset.summary}


def _option(option: Option) -> Schema:
    value: Schema = {"type": ["string", "integer"], "minLength": 1}
    if option.type is not str:
        value = {"type": "boolean" if option.type is bool else "integer"}
    elif option.closed:
        value = {"enum": list(option.known)}
    elif option.known:
        exact = _mapping({"exactly": value}, required=["exactly"])
        value = {"anyOf": [{"enum": list(option.known)}, value, exact]}
    schema = _one_or_more(value, option.doc) if option.many else value | {"description": option.doc}
    default = list(option.default) if isinstance(option.default, tuple) else option.default
    return schema if default is None else schema | {"default": default}


def _with_aliases(keys: Schema, aliases: dict[str, str]) -> Schema:
    return keys | {alias: keys[key] for alias, key in aliases.items() if key in keys}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _mapping(keys: Schema, required: list[str] | None = None) -> Schema:
    schema = {"type": "object", "properties": keys, "additionalProperties": False}
    return schema | {"required": required} if required else schema


def _list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item, "minItems": 1}


def _one_or_more(item: Schema, description: str) -> Schema:
    return {"description": description, "anyOf": [_list_of(item), item]}


def _whole(description: str, least: int, most: int, default: int | None = None) -> Schema:
    schema = {"type": "integer", "minimum": least, "maximum": most, "description": description}
    return schema if default is None else schema | {"default": default}


def _seconds(description: str, default: float, *, zero: bool = False) -> Schema:
    return {
        "type": "number",
        "minimum" if zero else "exclusiveMinimum": 0,
        "maximum": loader.MAX_SECONDS,
        "default": default,
        "description": f"{description}, in seconds",
    }


if __name__ == "__main__":
    SCHEMA_PATH.write_text(schema_text(), encoding="utf-8", newline="\n")

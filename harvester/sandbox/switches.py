"""Switches as they are typed on a command line: NAME=VALUE."""

import math
from collections.abc import Callable, Iterable
from dataclasses import fields
from datetime import date
from difflib import get_close_matches
from typing import Any, Literal, get_args, get_origin

from harvester.sandbox.behaviour import Behaviour, Mishap, Outage
from harvester.sandbox.faults import CODES
from harvester.sandbox.market import Market
from harvester.sandbox.services import SERVICES

Reader = Callable[[str], Any]


class BadSwitch(ValueError):
    """Its message says what to type instead."""


def _choice(choices: Iterable[object]) -> Reader:
    by_text = {str(choice): choice for choice in choices}

    def read(text: str) -> object:
        if text not in by_text:
            raise BadSwitch(f"{text!r} is not one of: {', '.join(by_text)}")
        return by_text[text]

    return read


def _whole(text: str, least: int = 0) -> int:
    if not text.isdecimal() or int(text) < least:
        raise BadSwitch(f"{text!r} is not a whole number of {least} or more")
    return int(text)


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise BadSwitch(f"{text!r} is not a number of 0 or more")
    return number


def _boolean(text: str) -> bool:
    return bool(_choice(["true", "false"])(text.lower()) == "true")


def _optional(read: Reader) -> Reader:
    return lambda text: None if text.lower() == "none" else read(text)


def _several(read: Reader) -> Reader:
    return lambda text: [read(part.strip()) for part in text.split(",")]


def _quota(text: str) -> tuple[int, float]:
    requests, slash, seconds = text.partition("/")
    if not slash or _number(seconds) == 0:
        raise BadSwitch(f"{text!r} is not REQUESTS/SECONDS, such as 600/60, or none")
    return _whole(requests, least=1), _number(seconds)


_mishap = _choice(Mishap)


def _outage(text: str) -> Outage:
    how, _, counts = text.partition(":")
    after, _, length = counts.partition(":")
    outage = Outage(_mishap(how), _whole(after or "0"))
    if length.endswith("s"):
        outage.seconds = _number(length.removesuffix("s"))
    elif length:
        outage.requests = _whole(length)
    return outage


def _bad_ids(text: str) -> dict[str, Mishap]:
    pairs = (part.strip().partition(":") for part in text.split(","))
    return {bad_id: _mishap(mishap or "3006") for bad_id, _, mishap in pairs}


def _stalled_points(text: str) -> dict[str, date]:
    pairs = (part.strip().partition(":") for part in text.split(","))
    try:
        return {point: date.fromisoformat(day) for point, _, day in pairs}
    except ValueError:
        raise BadSwitch(f"{text!r} is not POINT:DAY, such as SINTET3101-01:2024-03-01") from None


_names = _several(_choice([*(service.name for service in SERVICES), *Market.datasets]))
_BY_NAME: dict[str, Reader] = {
    "quota": _optional(_quota),
    "not_granted": _names,
    "only": _names,
    "refusal_code": _choice(CODES),
    "unstable_order": _optional(_choice(["shuffled", "boundary"])),
    "ragged_row": _optional(_choice(["short", "long"])),
    "unasked_contracts": _several(_whole),
    "bad_ids": _bad_ids,
    "stalled_points": _stalled_points,
    "outage": _optional(_outage),
    "mishaps": _several(_optional(_mishap)),
    "random_mishaps": _several(_mishap),
}
_BY_TYPE: dict[object, Reader] = {
    str: str,
    bool: _boolean,
    int: _whole,
    float: _number,
    int | None: _optional(lambda text: _whole(text, least=1)),
    float | None: _optional(_number),
}


def _reader(name: str, annotation: object) -> Reader:
    if name in _BY_NAME:
        return _BY_NAME[name]
    if get_origin(annotation) is Literal:
        return _choice(get_args(annotation))
    return _BY_TYPE[annotation]


_PYTHON_ONLY = ("script", "clock")
READERS = {f.name: _reader(f.name, f.type) for f in fields(Behaviour) if f.name not in _PYTHON_ONLY}


def set_switch(behaviour: Behaviour, switch: str) -> None:
    typed, equals, text = switch.partition("=")
    name = typed.strip().replace("-", "_")
    if name not in READERS:
        close = get_close_matches(name, READERS, n=1)
        remedy = f"did you mean {close[0]}?" if close else f"there are: {', '.join(READERS)}"
        raise BadSwitch(f"no switch is called {typed!r}; {remedy}")
    if not equals:
        raise BadSwitch(f"{name} needs a value: {name}=VALUE")
    try:
        setattr(behaviour, name, READERS[name](text))
    except BadSwitch as error:
        raise BadSwitch(f"{name}: {error}") from None

"""Reads and validates the values of a dataset's options."""

from harvester.catalog.model import Option
from harvester.catalog.values import OptionValue
from harvester.job.ids import MAX_NUMBER
from harvester.job.nodes import Node
from harvester.job.problems import Mistake, Problems, closest, name_of, shown, suggest
from harvester.job.section import Section
from harvester.job.values import fits_xml, switch, whole

MAX_TEXT_LENGTH = 500
MAX_OPTION_VALUES = 100

_TYPO_LIKENESS = 0.8


def read_option(node: Node, option: Option, problems: Problems) -> OptionValue:
    if option.type is bool:
        return switch(node, option.name)
    if not option.many:
        is_list_of_one = node.items is not None and len(node.items) == 1
        return _value(node.as_list(option.name)[0] if is_list_of_one else node, option, problems)
    items = node.as_list(option.name)
    if len(items) > MAX_OPTION_VALUES:
        raise Mistake(f"{option.name} has more than {MAX_OPTION_VALUES} values: list fewer")
    values = []
    for item in items:
        with problems.at(item.place):
            values.append(_value(item, option, problems))
    return tuple(dict.fromkeys(values))


def _value(node: Node, option: Option, problems: Problems) -> str:
    if option.type is int:
        return str(whole(0, MAX_NUMBER)(node, option.name))
    if node.pairs and option.known and not option.closed:
        return Section(node, option.name, ["exactly"], problems).read("exactly", _text, "")
    text = _text(node, option.name)
    return _code(text, option) if option.known else text


def _text(node: Node, name: str) -> str:
    text = node.text(name)
    if not fits_xml(node.scalar):
        raise Mistake(f"{name} holds a control character, which XML cannot carry: type it again")
    if len(text) > MAX_TEXT_LENGTH:
        raise Mistake(f"{name} is longer than {MAX_TEXT_LENGTH} characters: shorten it")
    return text


def _code(text: str, option: Option) -> str:
    """Return the option's known code that matches the text.

    An unknown code is accepted in upper case, unless the list is closed or it looks like a typo.
    """
    for code in option.known:
        if name_of(code) == name_of(text):
            return code
    said = f"{option.name} is {shown(text)}"
    if "," in text or ";" in text:
        raise Mistake(f"{said}: {'list several as [A, B]' if option.many else 'give one code'}")
    if option.closed:
        raise Mistake(f"{said}: {suggest(text, option.known)}")
    if close := closest(text, option.known, _TYPO_LIKENESS):
        as_typed = f"{{exactly: {text.upper()}}}"
        raise Mistake(f"{said}: did you mean {close}? If not, write {as_typed}")
    return text.upper()

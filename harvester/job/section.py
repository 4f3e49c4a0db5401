"""Reads one `key: value` mapping of a job, and reports unknown or repeated keys."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from harvester.job.nodes import Node
from harvester.job.problems import Mistake, Problems, closest, either, name_of, shown

T = TypeVar("T")

_CREDENTIAL = re.compile(
    r"(ccee_)?(user(_?name)?|usuario|login|url|ca_bundle|pfx|pwd|auth|(api_|private_)?key)$"
    r"|.*(passw|senha|secret|token|credential|credencia|certifica)"
)


class Section:
    def __init__(
        self,
        node: Node,
        title: str,
        keys: Iterable[str],
        problems: Problems,
        *,
        aliases: Mapping[str, str] | None = None,
        misplaced: Mapping[str, str] | None = None,
    ) -> None:
        """`misplaced` gives the error message for each key that belongs somewhere else."""
        self._title = title
        self._keys = list(keys)
        self._names = {key: key for key in self._keys}
        self._names |= {alias: key for alias, key in (aliases or {}).items() if key in self._keys}
        self._misplaced = misplaced or {}
        self._entries: dict[str, tuple[Node, Node]] = {}
        self._mistyped: set[str] = set()
        self._problems = problems
        if node.pairs is None and not node.is_blank:
            raise Mistake(f"{title} takes `key: value` pairs, such as {either(self._keys[:3])}")
        for key, value in node.pairs or ():
            with problems.at(key.place):
                self._entries[self._name(key)] = key, value

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def attempts(self, name: str) -> bool:
        """Return True if the key is present, even misspelled, so it is not reported as missing."""
        return name in self._entries or name in self._mistyped

    def place(self, name: str) -> str:
        """Return where the key is written, such as `job.yaml:12`."""
        return self._entries[name][0].place

    def read(self, name: str, reader: Callable[[Node, str], T], default: T) -> T:
        """Return the key's value as `reader` converts it.

        Return `default` if the key is absent, or if its value is wrong. A wrong value is also
        reported.
        """
        if name in self._entries:
            with self._problems.at(self.place(name)):
                return reader(self._entries[name][1], name)
        return default

    def _name(self, key: Node) -> str:
        """Return the standard name of a key, or raise `Mistake` if it is unknown or repeated."""
        name = self._names.get(name_of(key.scalar))
        if name is None:
            raise self._unknown(key.scalar)
        if name in self._entries:
            raise Mistake(f"{name} is repeated (first at {self.place(name)}): keep one")
        return name

    def _unknown(self, written: str) -> Mistake:
        """Build the error for an unknown key, with the closest known key if there is one."""
        refuse_credential(written)
        key = key_part(written)
        if remedy := self._misplaced.get(name_of(key)):
            return Mistake(remedy)
        if close := closest(key, self._names):
            self._mistyped.add(self._names[close])
        if close and key != written and name_of(key) in self._names:
            return Mistake(f"write `{close}: value`, with a space after the colon")
        remedy = f"did you mean {self._names[close]}?" if close else f"use {either(self._keys)}"
        return Mistake(f"{shown(key)} is not a key of {self._title}: {remedy}")


def key_part(written: str) -> str:
    """Return the text before any `:` or `=`.

    With no space after the colon, YAML reads `key:value` as one key, and the value may be a secret.
    """
    return re.split("[:=]", written, maxsplit=1)[0]


def refuse_credential(written: str) -> None:
    """Raise `Mistake` if a key looks like the name of a credential or an address."""
    if _CREDENTIAL.match(name_of(key_part(written)[:100])):
        key = shown(key_part(written).split()[0])
        raise Mistake(
            f"{key} does not belong in a job, which may be shared: credentials and addresses go"
            " in .env or the environment (CCEE_USERNAME, CCEE_PASSWORD, CCEE_CERTIFICATE, CCEE_URL)"
        )

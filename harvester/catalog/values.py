"""Defines the types of the plain values that requests and rows are made of."""

from collections.abc import Mapping
from typing import Any

Id = int | str
OptionValue = bool | str | tuple[str, ...]
OptionType = type[bool] | type[str] | type[int]
Filters = Mapping[str, OptionValue]
Row = Mapping[str, Any]

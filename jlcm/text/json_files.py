"""JSON and JSON Lines, with errors that name the line."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jlcm.errors import InputError
from jlcm.text.files import read_text

MAX_DEPTH = 64

_GAP = re.compile(r"[\s\ufeff]*")  # Files joined with `cat` keep their marks.


def read_object(path: Path, limit: int) -> dict[str, Any]:
    """The one JSON object that a file holds."""
    values = [value for _, value in _json_values(read_text(path, limit), path)]
    if len(values) != 1 or not isinstance(values[0], dict):
        raise InputError(f"{path} is not one JSON object; download or write it again")
    return values[0]


def _json_values(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    """Each top-level value, with the line that it starts on."""
    decoder, line, counted, end = json.JSONDecoder(), 1, 0, 0
    while (gap := _GAP.match(text, end)) and (start := gap.end()) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        try:
            value, end = decoder.raw_decode(text, start)
            _check_depth(value)
        except RecursionError:
            raise InputError(
                f"{path}, line {line}, nests deeper than the limit of {MAX_DEPTH}; flatten it"
            ) from None
        except ValueError as error:
            cause = getattr(error, "msg", "a number is too long").removesuffix(" at")
            # A record that is cut short is only noticed on the line after it.
            stop = start + len(text[start : getattr(error, "pos", start) + 1].rstrip())
            last = line + text.count("\n", start, stop)
            lines = f"line {line}" if last == line else f"lines {line} to {last}"
            raise InputError(
                f"{path}, {lines}, is not valid JSON ({cause}); mend it or download it again"
            ) from error
        yield line, value


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        nests = [item for item in level if isinstance(item, (dict, list))]
        if not nests:
            return
        level = [x for nest in nests for x in (nest.values() if isinstance(nest, dict) else nest)]
    raise RecursionError


def json_records(
    text: str, path: Path, whole: Callable[[list[Any]], bool] = lambda _: False
) -> Iterator[tuple[str, Any]]:
    """Each record, and its place for a message. An array holds records, unless it is a `whole`."""
    found = False
    for line, value in _json_values(text, path):
        if isinstance(value, list) and not whole(value):
            places = [
                f"{path}, item {n + 1} of the array on line {line}" for n in range(len(value))
            ]
        else:
            places, value = [f"{path}, line {line}"], [value]
        found = found or bool(value)
        yield from zip(places, value, strict=True)
    if not found:
        raise InputError(f"{path} is empty; give a file with at least one record")


def read_records(path: Path) -> list[dict[str, Any]]:
    """The objects in a JSON Lines file or a JSON array."""
    records = []
    for place, record in json_records(read_text(path), path):
        if not isinstance(record, dict):
            raise InputError(f"{place}, is not a JSON object; write one {{...}} a line")
        records.append(record)
    return records

"""Text and JSON files, however they were saved. Every reader in jlcm decodes through here."""

import codecs
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jlcm.errors import InputError, warn

Message = dict[str, Any]

MAX_TEXT_BYTES = 1 << 30
MAX_DEPTH = 64

_LFS_POINTER = b"version https://git-lfs"
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "zip or Office",
    b"PAR1": "Parquet",
    b"%PDF-": "PDF",
}
_SAMPLE = 1 << 16
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SURROGATES = re.compile("[\ud800-\udfff]")
_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"')
_GAP = re.compile(r"[\s\ufeff]*")  # Files joined with `cat` keep their marks.


def read_bytes(path: Path, limit: int, whole: bool = True) -> bytes:
    """A file of at most `limit` bytes or, without `whole`, its first `limit` bytes."""
    too_large = InputError(f"{path} is over the limit of {limit >> 20:,} MB; give a smaller file")
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give a file")
        size = path.stat().st_size
        if whole and size > limit:
            raise too_large
        with path.open("rb") as file:
            # A pipe has no size until it is read.
            data = file.read(min(size or limit, limit) + whole)
    except FileNotFoundError as error:
        if path.is_symlink():
            raise InputError(f"{path} links to a missing file; download it again") from error
        raise InputError(f"{path} does not exist; check the path") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from error
    if len(data) > limit:
        raise too_large
    if data.startswith(_LFS_POINTER):
        raise InputError(f"{path} is a Git LFS pointer, not the file itself; run `git lfs pull`")
    return data


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """A file's text, with "\\n" for every line ending and no byte-order mark."""
    data = read_bytes(path, limit)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path} is a binary {kind} file; extract its text and save as UTF-8")
    text = _decode(data, path).lstrip("\ufeff")
    if not text or text.isspace():
        raise InputError(f"{path} is empty; give a file with text in it")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, path: Path) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or _wide_encoding(data[:_SAMPLE]) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        _refuse_binary(data[:_SAMPLE].decode(encoding, "replace"), path)
        if encoding == "utf-8" and (legacy := _western_text(data)):
            warn(f"{path} is not UTF-8, so it was read as Windows-1252")
            return legacy
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}, is not valid {encoding.upper()}; save the file as UTF-8"
        ) from error
    _refuse_binary(text[:_SAMPLE], path)
    return text


def _wide_encoding(sample: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark: the one that gives most spaces, and then most ASCII."""
    narrow = _CONTROLS.sub("", sample.decode("utf-8", "ignore")).encode()
    if b"\0" not in sample or len(narrow) > 0.9 * len(sample):  # At most a stray zero byte.
        return None
    counts = {}
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(sample)
        except UnicodeDecodeError:
            continue
        # Binary data can decode too, but to hardly any ASCII.
        count = len(text.encode("ascii", "ignore"))
        if "\0" not in text and count * 200 > len(text):
            counts[encoding] = (sum(map(text.count, " \r\n")), count)
    return max(counts, key=counts.__getitem__, default=None)


def _western_text(data: bytes) -> str | None:
    """Windows-1252, unless the bytes look like damaged UTF-8 or like another code page."""
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        return None
    high = len(text) - len(text.encode("ascii", "ignore"))
    stray = len(data) - len(data.decode("utf-8", "ignore").encode())
    # Accents stand among plain letters; Cyrillic, Greek and CJK make whole words of high bytes.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{4,}", data[: 16 * _SAMPLE])))
    in_sample = len(re.findall(rb"[\x80-\xff]", data[: 16 * _SAMPLE]))
    return text if stray * 2 > high and in_runs * 4 <= in_sample else None


def _refuse_binary(sample: str, path: Path) -> None:
    if len(_CONTROLS.findall(sample)) * 50 > len(sample):
        raise InputError(f"{path} is binary, not text; give a text or JSON Lines file")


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


def _records(text: str, path: Path) -> Iterator[tuple[str, Any]]:
    """Each record, and its place for a message."""
    found = False
    for line, value in _json_values(text, path):
        if isinstance(value, list):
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
    for place, record in _records(read_text(path), path):
        if not isinstance(record, dict):
            raise InputError(f"{place}, is not a JSON object; write one {{...}} a line")
        records.append(record)
    return records


def read_documents(path: Path) -> list[str | list[Message]]:
    """Plain text as one document, or the `text` or `messages` of each JSON record."""
    text = read_text(path)
    if path.suffix.lower() not in _JSON_SUFFIXES and not _starts_with_record(text, path):
        return [text]
    documents = [_document(record, place) for place, record in _records(text, path)]
    if not any(isinstance(document, list) or document.strip() for document in documents):
        raise InputError(f"every record of {path} is empty; give a file with text in it")
    return [document for document in documents if document]


def _starts_with_record(text: str, path: Path) -> bool:
    """Whether a file of another name is JSON records, and not prose that opens with a brace."""
    try:
        first = next(_records(text, path))[1] if _JSON_START.match(text) else {}
    except InputError:
        return False
    return "text" in first or "messages" in first


def _document(record: Any, place: str) -> str | list[Message]:
    if isinstance(record, str):
        return without_surrogates(record)
    fields = record if isinstance(record, dict) else {}
    if (messages := fields.get("messages")) and isinstance(messages, list):
        return [_message(message, place) for message in messages]
    if "text" in fields and isinstance(fields["text"], str | None):
        return without_surrogates(fields["text"] or "")
    found = f" (its fields are {list(fields)[:8]})" if fields else ""
    raise InputError(f'{place}, has no "text" string or "messages" list{found}; add one')


def _message(message: Any, place: str) -> Message:
    fields = message if isinstance(message, dict) else {}
    content = (
        "" if fields.get("tool_calls") and not fields.get("content") else fields.get("content")
    )
    if isinstance(content, list):
        parts = [part.get("text") if isinstance(part, dict) else part for part in content]
        content = "".join(part for part in parts if isinstance(part, str))
    if not isinstance(fields.get("role"), str) or not isinstance(content, str):
        raise InputError(f'{place}, has a message without a "role" and a "content"; add them')
    return fields | {"role": fields["role"].strip().lower(), "content": without_surrogates(content)}


def without_surrogates(text: str) -> str:
    """JSON and command lines can hold half of a character, which no tokenizer takes."""
    return _SURROGATES.sub("\ufffd", text)

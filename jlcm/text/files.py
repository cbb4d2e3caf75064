"""Bytes and text from files, however they were saved."""

import codecs
import re
from pathlib import Path

from jlcm.errors import InputError, warn

MAX_TEXT_BYTES = 1 << 30
PARQUET = b"PAR1"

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
    PARQUET: "Parquet",
    b"%PDF-": "PDF",
}
_SAMPLE = 1 << 16
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SURROGATES = re.compile("[\ud800-\udfff]")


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
    return text_in(read_bytes(path, limit), path)


def text_in(data: bytes, path: Path) -> str:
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


def without_surrogates(text: str) -> str:
    """JSON and command lines can hold half of a character, which no tokenizer takes."""
    return _SURROGATES.sub("\ufffd", text)

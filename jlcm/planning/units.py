"""Sizes, counts and times, as people write them. Units of bytes are binary, as a phone's RAM is."""

import numbers
import re
import unicodedata
from decimal import Decimal

from jlcm.errors import InputError

KB, MB, GB, TB = 1 << 10, 1 << 20, 1 << 30, 1 << 40

_MIN_BYTES, _MAX_BYTES = 16 * KB, 1024 * TB
_EXAMPLE = "write a size such as 2GB or 1500MB"
_SIZE = re.compile(r"(?P<sign>[-+−]?) ?(?P<number>[0-9.,][0-9., _']{0,30}?) ?(?P<unit>[a-z]*)")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([., _'])[0-9]{3}(\1[0-9]{3})*")
_DECIMAL = re.compile(r"[0-9]+[.,]?|[0-9]*[.,][0-9]+")
_PREFIXES = {
    KB: ("k", "ki", "kilo", "kibi"),
    MB: ("m", "mi", "mega", "mebi", "meg"),
    GB: ("g", "gi", "giga", "gibi", "gig"),
    TB: ("t", "ti", "tera", "tebi"),
}
_BYTE = ("b", "byte", "bytes", "o", "octet", "octets")
_UNITS = dict.fromkeys(_BYTE, 1) | {
    prefix + suffix: scale
    for scale, prefixes in _PREFIXES.items()
    for prefix in prefixes
    for suffix in ("", *_BYTE)
}


def parse_size(value: str | int) -> int:
    """The bytes in "2GB", "2 gb", "2G", "2GiB", "2048MB", "1,5 GB" or "2Go". An int is bytes."""
    if isinstance(value, str):
        size = _parse_text(value)
    elif isinstance(value, numbers.Integral) and not isinstance(value, bool):
        size = int(value)
    else:
        raise InputError(f"{value!r} is not a size; {_EXAMPLE}, or give whole bytes")
    if size <= 0:
        raise InputError(f"the size {value!r} is not above zero; {_EXAMPLE}")
    if size < _MIN_BYTES:
        raise InputError(f"the size {value!r} is only {size} bytes; {_EXAMPLE}")
    if size > _MAX_BYTES:
        raise InputError(f"the size {value!r} is over {format_size(_MAX_BYTES)}; {_EXAMPLE}")
    return size


def _parse_text(value: str) -> int:
    match = _SIZE.fullmatch(" ".join(unicodedata.normalize("NFKC", value).lower().split()))
    if match and not match["unit"]:
        raise InputError(f"the size {value!r} has no unit; {_EXAMPLE}")
    if match is None or match["unit"] not in _UNITS:
        raise InputError(f"{value!r} is not a size; {_EXAMPLE}")
    number, scale = match["number"], _UNITS[match["unit"]]
    # Three digits after a mark are thousands in "1,500 MB", and a fraction in "1.125 GB".
    if _THOUSANDS.fullmatch(number) and (scale < GB or not _DECIMAL.fullmatch(number)):
        if scale > 1 and number.count(".") == 1:
            raise InputError(f"the size {value!r} can be read in two ways; {_EXAMPLE}")
        number = re.sub(r"\D", "", number)
    if not _DECIMAL.fullmatch(number):
        raise InputError(f"{value!r} is not a size; {_EXAMPLE}")
    size = int(Decimal(number.replace(",", ".")) * scale)
    return size if match["sign"] in ("", "+") else -size


def format_size(n: int) -> str:
    """For example "1.87 GB", "66 MB" or "2.5 MB"."""
    if n < 0:
        return "-" + format_size(-n)
    if n < KB:
        return f"{n} B"
    for scale, unit in ((KB, "KB"), (MB, "MB")):
        if round(n / scale) < 1024:
            return f"{round(n / scale, 1 if n < 10 * scale else 0):g} {unit}"
    scale, unit = (GB, "GB") if n < TB else (TB, "TB")
    return f"{round(n / scale, 2):g} {unit}"


def format_count(count: float) -> str:
    """To three figures, such as "135M" or "6.74B"."""
    count = float(f"{count:.3g}")  # Rounding may reach the next unit.
    for unit, size in (("B", 1e9), ("M", 1e6), ("K", 1e3)):
        if count >= size:
            return f"{count / size:g}{unit}"
    return f"{count:.0f}"


def format_duration(seconds: float) -> str:
    if seconds < 150:
        return f"{max(5, 5 * round(seconds / 5))} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"

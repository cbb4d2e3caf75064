"""Keeping libraries' chatter off the terminal, while real warnings get through."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jlcm.errors import JlcmWarning
from jlcm.progress import say

# What libraries log about themselves as they are imported. None of it concerns the user's model.
_IMPORT_NOISE = {
    "torch.utils._pytree": "is an Enum subclass",
    "torchao": "Skipping import of cpp extensions|Failed to load",
    "coremltools": "has not been tested with|is not supported|Fail(ed)? to (load|import)",
}


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"jlcm: warning: {message}")


def _take_any_text(stream: io.TextIOWrapper) -> None:
    """Not every terminal can show α or an emoji, and Windows gives a pipe a legacy code page."""
    legacy = (
        sys.platform == "win32" and not stream.isatty() and "PYTHONIOENCODING" not in os.environ
    )
    with suppress(io.UnsupportedOperation):  # Input that a caller has begun to read.
        stream.reconfigure(encoding="utf-8" if legacy else None, errors="replace")


@contextmanager
def prepare_terminal() -> Iterator[None]:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    os.environ.setdefault("DIFFUSERS_VERBOSITY", "error")
    for name, pattern in _IMPORT_NOISE.items():
        logging.getLogger(name).addFilter(_Drop(pattern))
    for stream in (sys.stdin, sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            _take_any_text(stream)
    with warnings.catch_warnings():
        for category in (DeprecationWarning, FutureWarning, SyntaxWarning):
            warnings.simplefilter("ignore", category)
        warnings.simplefilter("default", JlcmWarning)
        warnings.showwarning = _show_warning
        yield


class _Drop(logging.Filter):
    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(pattern)

    def filter(self, record: logging.LogRecord) -> bool:
        return not self._pattern.search(record.getMessage())

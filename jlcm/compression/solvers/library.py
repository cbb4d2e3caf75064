"""Finding the trellis search, which setup.py builds beside this file. Needs no torch."""

import sys
from pathlib import Path

_NAME = "libviterbi.dll" if sys.platform == "win32" else "libviterbi.so"
MISSING = (
    "the trellis search was not built when jlcm was installed, so palettes will be plain, with "
    "about half as much error again; install a C compiler, then jlcm with pip's --no-cache-dir"
)


def find_library() -> Path | None:
    path = Path(__file__).resolve().with_name(_NAME)
    return path if path.is_file() else None

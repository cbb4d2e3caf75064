"""Finding the custom-op library, which setup.py builds beside this file."""

import ctypes
import os
import sys
from pathlib import Path

from jlcm.errors import warn

_NAME = "libjlcm_ops.dll" if sys.platform == "win32" else "libjlcm_ops.so"
_REMEDY = (
    "install a C compiler (gcc or clang; on Windows, pip install ziglang), "
    "then install jlcm again with pip's --no-cache-dir"
)
MISSING = f"the jlcm kernel was not built when jlcm was installed; {_REMEDY}"
_SCALAR = (
    "the jlcm kernel is running its slow scalar code: either this processor lacks AVX2 and NEON, "
    f"or MSVC built it; for the second, {_REMEDY}"
)


def find_library() -> Path | None:
    path = Path(__file__).resolve().with_name(_NAME)
    return path if path.is_file() else None


def instruction_set(library: Path) -> str:
    """The one that the kernel chose for this processor. Warns of a slow one that nobody chose."""
    ask = ctypes.CDLL(str(library)).jlcm_ops_isa
    ask.restype = ctypes.c_char_p
    name = ask().decode()
    if name == "scalar" and os.environ.get("JLCM_ISA") != name:
        warn(_SCALAR)
    return name

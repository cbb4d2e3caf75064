"""What the names of GGUF files say: which are models, their parts, and their precision."""

import re
from collections.abc import Collection
from pathlib import PurePosixPath

GGUF_PART = re.compile(r"-(\d{5})-of-(\d{5})(?=\.gguf$)")
# Vision projectors, importance matrices, vocabularies, draft heads and macOS's "._" copies.
_NOT_A_GGUF_MODEL = re.compile(r".*mmproj|(.*\.)?imatrix\.gguf|ggml-vocab|mtp-|\.", re.IGNORECASE)
_GGUF_TYPE = re.compile(r"(?<![A-Z0-9])(?:BF|FP?|MXFP|[IT]?Q)(\d{1,2})(_\w+)?(?![A-Z0-9])")
_GGUF_SIZES = ("XXS", "XS", "S", "", "M", "L", "XL")


def gguf_files(names: Collection[str]) -> list[str]:
    """The GGUF models among `names`, the most precise first. A split one goes by its first part."""

    def merit(name: str) -> tuple[bool, tuple[int, int]]:
        return all(part in names for part in gguf_parts(name)), _precision(name)

    models = [
        name
        for name in sorted(names)
        if name.lower().endswith(".gguf") and not _NOT_A_GGUF_MODEL.match(PurePosixPath(name).name)
        if (part := GGUF_PART.search(name)) is None or int(part[1]) == 1
    ]
    return sorted(models, key=merit, reverse=True)


def gguf_parts(name: str) -> list[str]:
    """Every file of the model that `name` is, or is a part of."""
    if (part := GGUF_PART.search(name)) is None:
        return [name]
    numbers = range(1, max(1, int(part[2])) + 1)
    return [GGUF_PART.sub(f"-{number:05}-of-{part[2]}", name) for number in numbers]


def _precision(name: str) -> tuple[int, int]:
    """The bits and the size that a name states, as in Q4_K_M. With none, it is seldom quantized."""
    if not (stated := _GGUF_TYPE.findall(name.upper())):
        return 15, 0
    bits, variant = stated[-1]
    size = variant.rpartition("_")[2]
    return int(bits), _GGUF_SIZES.index(size if size in _GGUF_SIZES else "")

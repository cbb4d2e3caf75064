"""Finding the files of one kind in a folder of data."""

from collections.abc import Collection
from pathlib import Path

from jlcm.errors import InputError


def find_files(folder: Path, suffixes: Collection[str], kind: str, formats: str) -> list[Path]:
    """Each one under `folder`, in the order of their paths. Hidden files are passed over."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give a folder of {kind}s")
    # rglob enters no link to a folder, and a class's folder is often one.
    found = sorted(
        path
        for top in (folder.glob("*"), *(child.rglob("*") for child in folder.iterdir()))
        for path in top
        if path.suffix.lower() in suffixes and path.is_file()
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    if not found:
        raise InputError(f"{folder} holds no {kind}; give a folder of {formats} files")
    return found

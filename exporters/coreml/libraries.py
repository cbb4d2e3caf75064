"""Importing coremltools, which would load every framework that it can convert from."""

import importlib
import importlib.util
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

_FRAMEWORKS = ("torch", "torchvision", "torchaudio", "torchao", "executorch", "transformers")
_SCHEMA = "_jlcm_coreml_schema"


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back coremltools' warnings about frameworks and libraries that we do not use."""
    logger = logging.getLogger("coremltools")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def import_coremltools() -> ModuleType:
    """coremltools, with only those frameworks that the process has already loaded."""
    hidden = set(_FRAMEWORKS) - set(sys.modules)
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        with quiet():
            return importlib.import_module("coremltools")
    finally:
        for name in hidden:
            del sys.modules[name]


def _folder() -> Path:
    found = importlib.util.find_spec("coremltools")
    assert found is not None and found.origin is not None
    return Path(found.origin).parent


def reaches_core_ml() -> bool:
    """Whether coremltools has its bridge to the framework. Installed from source, it has none."""
    return any(_folder().glob("libcoremlpython*"))


def schema(name: str) -> ModuleType:
    """One of coremltools' protobuf modules, without the seconds that the whole package takes."""
    if _SCHEMA not in sys.modules:
        sys.modules[_SCHEMA] = package = ModuleType(_SCHEMA)
        package.__path__ = [str(_folder() / "proto")]
    return importlib.import_module(f"{_SCHEMA}.{name}")

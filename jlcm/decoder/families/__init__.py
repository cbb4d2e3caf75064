"""One reader for each family of language models. A module here names its own in `FAMILIES`."""

import pkgutil
from functools import cache
from importlib import import_module

from jlcm.decoder.reading.family import Family


@cache
def families() -> dict[str, Family]:
    """By `model_type`."""
    modules = (import_module(f"{__name__}.{x.name}") for x in pkgutil.iter_modules(__path__))
    return {family.model_type: family for module in modules for family in module.FAMILIES}

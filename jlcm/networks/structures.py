"""The tensors in what a module takes or returns, however it packs them.

torch's own pytrees take a dataclass, or any other class that nobody registered, for one leaf.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from types import ModuleType
from typing import Any

from torch import Tensor

Place = tuple[Any, ...]  # The keys, indices and attributes that lead to a leaf.


def _is_cache(value: Any) -> bool:
    """transformers' keys and values, which are state for a next call and no result."""
    return any(
        base.__name__ == "Cache" and base.__module__.startswith("transformers.")
        for base in type(value).__mro__
    )


def _parts(value: Any) -> dict[Any, Any] | None:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple | list):
        # A named tuple lists its fields here, and so does what `topk` returns.
        names = getattr(value, "__match_args__", ())
        return dict(
            zip(names if len(names) == len(value) else range(len(value)), value, strict=True)
        )
    if isinstance(value, Tensor | ModuleType) or callable(value) or _is_cache(value):
        return None
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    slots = [name for base in type(value).__mro__ for name in getattr(base, "__slots__", ())]
    names = [*getattr(value, "__dict__", ()), *slots]
    return {name: getattr(value, name) for name in names if hasattr(value, name)} or None


def leaves(value: Any, place: Place = (), within: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Each tensor, and each largest part that holds none. `within` guards against cycles."""
    parts = None if id(value) in within else _parts(value)
    found = [
        leaf
        for key, part in (parts or {}).items()
        for leaf in leaves(part, (*place, key), (*within, id(value)))
    ]
    yield from found if any(isinstance(x, Tensor) for _, x in found) else [(place, value)]


def tensors_in(value: Any) -> list[Tensor]:
    return [x for _, x in leaves(value) if isinstance(x, Tensor)]


def map_tensors(change: Callable[[Tensor], Any], value: Any, within: Place = ()) -> Any:
    """A copy of `value` with each tensor changed, in the order of `tensors_in`."""
    if isinstance(value, Tensor):
        return change(value)
    if id(value) in within or not tensors_in(value):
        return value
    inner = (*within, id(value))
    parts = {key: map_tensors(change, x, inner) for key, x in (_parts(value) or {}).items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(parts.values())
    result = copy.copy(value)
    for key, part in parts.items():
        if isinstance(value, Mapping):
            result[key] = part
        else:
            object.__setattr__(result, key, part)  # A dataclass may be frozen.
    return result

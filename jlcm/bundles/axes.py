"""The axes along which a bundle takes other sizes than the example's: its batch, and a length."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.export import ExportedProgram

from jlcm.bundles.flat import Flat

BATCH, LENGTH = "batch", "length"
_SMALL_SIZES = (*range(2, 10), 16, 17, 32, 33, 64)

Member = tuple[int, int]  # An input's number, and one of its axes.


@dataclass(frozen=True)
class FreeAxis:
    name: str
    size: int  # In the example.
    members: frozenset[Member]  # They grow and shrink together.

    @property
    def is_batch(self) -> bool:
        return self.name.startswith(BATCH)

    @property
    def traced_size(self) -> int:
        """The tracer takes a size of 1 for a constant."""
        return max(self.size, 3)

    @property
    def other_size(self) -> int:
        """Neither the example's nor the traced one, and no larger than it need be."""
        if self.is_batch or self.size < 4:
            return 4 if self.size == 2 else 2
        return self.size // 2 + 1


def resized(inputs: Sequence[Tensor], sizes: Mapping[FreeAxis, int]) -> list[Tensor]:
    """Entries are cut out or repeated. The last stays last, since it may end a text."""
    found = list(inputs)
    for free, size in sizes.items():
        kept = torch.arange(size) % free.size
        kept[-1] = free.size - 1
        for number, axis in free.members:
            found[number] = found[number].index_select(axis, kept)
    return found


def free_axes(flat: Flat) -> list[FreeAxis]:
    """Found by running the module at other sizes. Only the first two axes can be one."""
    example, found = flat.example, list[FreeAxis]()
    shapes = [y.shape for y in flat.outputs(example)]
    # torch's own attention and recurrent layers put the length first, unless told otherwise.
    swapped = any(getattr(layer, "batch_first", None) is False for layer in flat.module.modules())
    seeds = [
        (i, axis) for axis in (0, 1) for i, x in enumerate(example) if axis < _reach(x, example)
    ]
    tried: set[frozenset[Member]] = set()
    for number, axis in sorted(seeds, key=lambda seed: swapped and example[seed[0]].ndim != 3):
        taken = {member for free in found for member in free.members}
        if (number, axis) in taken:
            continue
        x = example[number]
        kind = (BATCH, LENGTH)[axis ^ (swapped and x.ndim == 3)]
        count = sum(free.name.startswith(kind) for free in found)
        name = f"{kind}_{count + 1}" if count else kind
        for members in (group - taken for group in _groups(example, number, axis)):
            if members in tried:
                continue
            tried.add(members)
            free = FreeAxis(name, x.shape[axis], members)
            if _shapes_at(flat, free) is not None:
                found += _untied(flat, free, shapes)
                break
    return found


def _reach(x: Tensor, example: Sequence[Tensor]) -> int:
    """How many leading axes may be free. Of an image or its mask, that is the first alone."""
    spatial = x.ndim > 2 and any(y.ndim > 3 and y.shape[-2:] == x.shape[-2:] for y in example)
    return 0 if x.numel() == 0 else min(x.ndim, 1 if spatial else 2)


def _groups(example: Sequence[Tensor], number: int, axis: int) -> Iterator[frozenset[Member]]:
    """What may have to change with this axis, the likeliest first."""
    size = example[number].shape[axis]
    equal = frozenset(
        (i, a) for i, x in enumerate(example) for a in range(x.ndim) if x.shape[a] == size
    )
    aligned = frozenset((i, a) for i, a in equal if a == axis)
    # A mask for attention has the length on its last two axes.
    masks = frozenset((i, a) for i, a in equal if i != number and a >= example[i].ndim - 2)
    yield aligned
    yield aligned | masks
    yield masks | {(number, axis)}
    yield frozenset((i, a) for i, a in equal if a == axis or i != number)
    yield frozenset({(number, axis)})


def _shapes_at(flat: Flat, free: FreeAxis) -> list[torch.Size] | None:
    outputs = flat.attempt(resized(flat.example, {free: free.other_size}))
    return None if outputs is None else [y.shape for y in outputs]


def _untied(flat: Flat, free: FreeAxis, shapes: list[torch.Size]) -> list[FreeAxis]:
    """Images and texts that are scored against each other need not be equal in number."""
    images = frozenset((i, a) for i, a in free.members if flat.example[i].ndim > 3)
    if images and images != free.members:
        parts = [
            replace(free, members=free.members - images),
            replace(free, name=f"{free.name}_of_images", members=images),
        ]
        if all(_shapes_at(flat, part) not in (None, shapes) for part in parts):
            return parts
    return [free]


def doubtful_sizes(program: ExportedProgram, axes: Sequence[FreeAxis]) -> dict[FreeAxis, int]:
    """For each axis, a size at which something that the tracer assumed is untrue.

    Most such assumptions only chose among torch's own kernels, but `if len(x) > 8` is one too.
    """
    user = program.graph_signature.user_inputs
    inputs = [node.meta["val"] for node in program.graph.nodes if node.name in user]
    symbols = {
        free: [inputs[number].shape[axis].node for number, axis in free.members] for free in axes
    }
    traced = {node.expr: free.traced_size for free, nodes in symbols.items() for node in nodes}
    doubts = {}
    for free, nodes in symbols.items():
        known = nodes[0].shape_env
        guards = {known.replace(guard.expr) for guard in known.guards}
        sizes: Sequence[int] = _SMALL_SIZES
        if not free.is_batch:
            longer = (free.size // 4, free.size // 2, free.size - 2, free.size - 1)
            sizes = sorted((n for n in {*sizes, *longer} if 1 < n < free.size), reverse=True)
        for size in sizes:
            values = traced | {node.expr: size for node in nodes}
            if any(guard.xreplace(values) == False for guard in guards):  # noqa: E712
                doubts[free] = size
                break
    return doubts

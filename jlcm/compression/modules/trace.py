"""One call of a module, recorded: what feeds what, and how much is alive at once."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, chain
from typing import Any

import torch
from torch import Tensor, nn

from jlcm.compression.modules.watching import Product, Watcher
from jlcm.networks.structures import tensors_in

# These read or write values, although they return no tensor. Others only ask for shapes and types.
_SILENT_USES = ("__setitem__", "__bool__", "__float__", "item", "tolist", "numpy", "__array__")


@dataclass(frozen=True)
class Use:
    """A `Product` without its tensors."""

    weight: str
    kind: str
    axis: int
    groups: int
    bias: str | None


@dataclass(frozen=True)
class Step:
    """A torch call. Activations are numbered, and one changed in place takes a new number."""

    name: str
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    state: tuple[str, ...]  # The parameters and buffers that it reads.
    use: Use | None
    func: Callable[..., Any]
    options: tuple[Any, Any] | None  # Arguments after the first, if none of them is a tensor.


@dataclass
class Trace:
    """Empty where there was no example to run."""

    steps: list[Step] = field(default_factory=list)
    shapes: list[tuple[int, ...]] = field(default_factory=list)  # By activation.
    results: set[int] = field(default_factory=set)
    readers: dict[int | str, list[Step]] = field(default_factory=lambda: defaultdict(list))
    peak_bytes: int = 0  # Of the activations that must exist at once.

    def only_reader(self, source: int | str | None) -> Step | None:
        """The one step that reads an activation or a named tensor, if nothing else does."""
        steps = [] if source is None else self.readers.get(source, [])
        return steps[0] if len(steps) == 1 and source not in self.results else None

    def following(self, step: Step) -> Iterator[Step]:
        """The steps after `step`, for as long as its result flows through nothing else."""
        while len(step.writes) == 1 and (reader := self.only_reader(step.writes[0])):
            if reader.reads != step.writes:
                return
            yield (step := reader)

    def only_product(self, weight: str) -> Step | None:
        step = self.only_reader(weight)
        return step if step and step.use and step.use.weight == weight else None


class _Recorder(Watcher):
    def __init__(self, module: nn.Module, weights: Sequence[str]) -> None:
        super().__init__(module, weights)
        state = list(chain(module.named_parameters(), module.named_buffers()))
        self.names = {id(tensor): name for name, tensor in state}
        self.vectors = {id(x): name for name, x in module.named_parameters() if x.ndim == 1}
        self.stored = {_storage(tensor)[0] for _, tensor in state}
        self.trace = Trace()
        self.numbers: dict[int, int] = {}
        self.tensors: list[Tensor] = []  # Kept alive, so that no identity or address is reused.

    def number(self, tensor: Tensor, fresh: bool = False) -> int:
        if fresh or id(tensor) not in self.numbers:
            self.numbers[id(tensor)] = len(self.tensors)
            self.tensors.append(tensor)
            self.trace.shapes.append(tuple(tensor.shape))
        return self.numbers[id(tensor)]

    def see(self, func: Callable[..., Any], args: Any, kwargs: Any, product: Product | None) -> Any:
        result = func(*args, **kwargs)
        name, inputs = getattr(func, "__name__", ""), tensors_in((args, kwargs))
        outputs = [y for y in tensors_in(result) if id(y) not in self.names]
        if not tensors_in(result) and name not in _SILENT_USES:
            return result
        state = tuple(self.names[id(x)] for x in inputs if id(x) in self.names)
        reads = tuple(self.number(x) for x in inputs if id(x) not in self.names)
        writes = tuple(self.number(y, fresh=True) for y in outputs)
        use = None
        if product is not None:
            bias = self.vectors.get(id(product.bias))
            use = Use(product.name, product.kind, product.axis, product.groups, bias)
        options = None if tensors_in((args[1:], kwargs)) else (args[1:], kwargs)
        step = Step(name, reads, writes, state, use, func, options)
        self.trace.steps.append(step)
        sources: list[int | str] = [*reads, *state]
        for source in sources:
            self.trace.readers[source].append(step)
        return result

    def peak_bytes(self) -> int:
        """Each storage lives from the step that makes it to the last that reads it, or a view."""
        steps = self.trace.steps
        spans: dict[tuple[int, int], list[int]] = {}
        touches = [(i, n, n in s.writes) for i, s in enumerate(steps) for n in s.reads + s.writes]
        for time, number, made in touches + [(len(steps), n, False) for n in self.trace.results]:
            key = _storage(self.tensors[number])
            spans.setdefault(key, [time if made else 0, time])[1] = time
        changes = [0] * (len(steps) + 2)
        for (address, size), (born, last) in spans.items():
            if address not in self.stored:
                changes[born] += size
                changes[last + 1] -= size
        return max(accumulate(changes))


def _storage(tensor: Tensor) -> tuple[int, int]:
    if tensor.layout != torch.strided:
        return id(tensor), 0
    storage = tensor.untyped_storage()
    return storage.data_ptr(), storage.nbytes()


@torch.no_grad()
def record_trace(
    module: nn.Module, call: Callable[[nn.Module], Any], weights: Sequence[str] = ()
) -> Trace:
    """Run `call` on the module. Products are recognised for the parameters named in `weights`."""
    recorder = _Recorder(module, weights)
    with recorder:
        results = tensors_in(call(module))
    recorder.trace.results = {recorder.number(y) for y in results}
    recorder.trace.peak_bytes = recorder.peak_bytes()
    return recorder.trace

"""Ordering a module's nodes so that each weight is expanded only when it is needed."""

from onnx import NodeProto

from .functions import DOMAIN
from .linking import with_subgraphs


def _reads(node: NodeProto) -> set[str]:
    """A node's inputs, with those of its subgraphs."""
    return {name for each in with_subgraphs([node]) for name in each.input}


def _values_read(node: NodeProto) -> list[str]:
    """Leaves out what is read only for its shape or type, which the runtime folds away."""
    if node.op_type in ("Shape", "Size"):
        return []
    if node.op_type == "CastLike":
        return node.input[:1]
    return [*node.input, *sorted(_reads(node))]


def _expands(node: NodeProto) -> bool:
    return (node.domain, node.op_type) == (DOMAIN, "Expand")


def delay_expansions(nodes: list[NodeProto], inputs: list[str]) -> list[NodeProto]:
    """Tie each Expand to the activation that its weights first meet, and move it there.

    Otherwise the runtime is free to expand every layer before it runs the first.
    """
    ordered: list[NodeProto] = []
    waiting: list[NodeProto] = []  # Expansions, and what is made from them and constants alone.
    activations = set(inputs)

    def release(wanted: set[str], after: str) -> None:
        released = []
        for node in waiting[::-1]:
            if wanted.intersection(node.output):
                wanted = wanted | _reads(node)
                released.append(node)
        for node in released[::-1]:
            if _expands(node):
                node.input.insert(0, after)
            waiting.remove(node)
            ordered.append(node)

    for node in nodes:
        _, *inner = with_subgraphs([node])
        for expansion in filter(_expands, inner):  # Its branch already holds it back.
            expansion.input.insert(0, inputs[0])
        reads = _reads(node)
        if met := [name for name in _values_read(node) if name in activations]:
            release(reads, met[0])
            activations.update(node.output)
            ordered.append(node)
        elif _expands(node) or any(reads.intersection(other.output) for other in waiting):
            waiting.append(node)
        else:
            ordered.append(node)
    release({name for node in waiting for name in node.output}, inputs[0])
    return ordered

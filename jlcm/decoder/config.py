"""The architecture of a decoder, and the names and shapes of its tensors. Needs no torch."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from jlcm.decoder.layers import (
    Attention,
    Body,
    Branch,
    Layer,
    LayerEmbedding,
    Linear,
    Norm,
    Shapes,
    Table,
)

EMBEDDING = "model.embed_tokens"
FINAL_NORM = "model.norm"
HEAD = "lm_head"

B = TypeVar("B", bound=Body)
T = TypeVar("T")


@dataclass(frozen=True)
class DecoderConfig:
    """Everything that the decoder's arithmetic depends on."""

    model_type: str
    embedding: Table
    blocks: tuple[Layer, ...]
    final_norm: Norm
    max_context: int
    tied: bool
    positions: Table | None = None  # Learned, and added to the embedding.
    layer_embedding: LayerEmbedding | None = None
    logit_cap: float | None = None  # Logits become cap · tanh(logit / cap).

    @property
    def vocab_size(self) -> int:
        return self.embedding.rows

    @property
    def hidden_size(self) -> int:
        return self.embedding.columns

    @property
    def layers(self) -> int:
        return len(self.blocks)

    @property
    def head(self) -> str:
        """The layer that produces logits."""
        return EMBEDDING if self.tied else HEAD

    def branches(self) -> Iterator[Branch]:
        return (branch for layer in self.blocks for branch in layer.branches)

    def bodies(self, kind: type[B]) -> list[B]:
        return [branch.body for branch in self.branches() if isinstance(branch.body, kind)]

    def tables(self) -> list[Table]:
        extra = self.layer_embedding and self.layer_embedding.table
        return [table for table in (self.embedding, self.positions, extra) if table]

    def sparse_tables(self) -> list[str]:
        """The weights of which a context reads so few rows that the rest need no memory."""
        return list(self.layer_embedding.table.shapes()) if self.layer_embedding else []

    def input_sets(self) -> list[list[Linear]]:
        """The linear layers, but for a tied head, grouped by the input that they read."""
        first = [[self.layer_embedding.projection]] if self.layer_embedding else []
        last = [] if self.tied else [[Linear(HEAD, self.vocab_size, self.hidden_size, "head")]]
        return first + [group for layer in self.blocks for group in layer.linears()] + last

    @cached_property
    def linears(self) -> dict[str, Linear]:
        return {linear.name: linear for group in self.input_sets() for linear in group}

    @cached_property
    def residual_writers(self) -> frozenset[str]:
        """The linear layers whose output is added to the residual stream as it is."""
        return frozenset(x.body.output().name for x in self.branches() if x.after is None)

    @cached_property
    def last_readers(self) -> dict[int, int]:
        """For each layer whose keys and values later ones read, the last of those."""
        return {x.source: x.layer for x in self.bodies(Attention) if x.source is not None}

    @cached_property
    def widest(self) -> int:
        """The most columns of any activation within a block."""
        groups = (group for layer in self.blocks for group in layer.linears())
        return max(max(linear.rows, linear.columns) for group in groups for linear in group)

    def block_shapes(self, layer: int) -> Shapes:
        return self.blocks[layer].shapes()

    @cached_property
    def _parts(self) -> list[Shapes]:
        first = self.embedding.shapes()
        for extra in (self.positions, self.layer_embedding):
            first |= extra.shapes() if extra else {}
        last = self.final_norm.shapes()
        if not self.tied:
            last |= self.linears[HEAD].shapes()
        return [first, *(layer.shapes() for layer in self.blocks), last]

    def shapes(self) -> Shapes:
        """Every tensor, named as a Llama's would be. A tied embedding appears once."""
        return {name: shape for part in self._parts for name, shape in part.items()}

    def parts(self) -> list[list[str]]:
        """The tensors' names in the sets that are read and stored together.

        They are the embeddings, then each block, then the final norm with an untied head.
        """
        return [list(part) for part in self._parts]

    def part_of(self, weights: Mapping[str, T], part: int) -> dict[str, T]:
        return {name: weights[name] for name in self._parts[part]}

    @cached_property
    def parameters(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes().values())

    def within(self, context: int) -> "DecoderConfig":
        """The model as a bundle of this context runs it, less what acts only beyond that."""

        def revised(branch: Branch) -> Branch:
            if not isinstance(body := branch.body, Attention):
                return branch
            window = body.window if body.window and body.window < context else None
            growth = body.growth if body.growth and body.growth[1] < context else None
            body = replace(body, rope=body.rope.at(context), window=window, growth=growth)
            return replace(branch, body=body)

        blocks = (replace(x, branches=tuple(map(revised, x.branches))) for x in self.blocks)
        return replace(self, blocks=tuple(blocks))

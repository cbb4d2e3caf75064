"""What a decoder keeps between calls: the one description that plans, exports and apps follow."""

import math
from dataclasses import dataclass
from typing import Literal

from jlcm.decoder.config import DecoderConfig
from jlcm.decoder.layers import Attention, Body, DeltaRule, GatedConvolution

Kind = Literal["keys", "values", "convolution", "recurrent"]


@dataclass(frozen=True)
class State:
    """One tensor of one sequence. Whatever it holds, it counts as empty at position 0.

    Keys and values are [heads, slots, head_dim], in the cache's precision, with position p in slot
    p % slots. The others are floats: a convolution's [taps - 1, channels] last inputs, and a delta
    rule's [heads, value_dim, key_dim].
    """

    layer: int
    kind: Kind
    shape: tuple[int, ...]
    rewinds_until: int  # The last position from which it can go back to an earlier one.

    @property
    def is_cache(self) -> bool:
        return self.kind in ("keys", "values")

    @property
    def items(self) -> int:
        return math.prod(self.shape)


def cache_slots(window: int | None, context: int, chunk: int) -> int:
    """Room for the windows of all the queries in a chunk."""
    return context if window is None else min(context, window + chunk - 1)


def states_of(body: Body, context: int, chunk: int) -> list[State]:
    """What `body` writes, if it gets up to `chunk` tokens at once and `context` in all."""
    states = []
    if isinstance(body, Attention) and body.source is None:
        slots = cache_slots(body.window, context, chunk)
        shape, until = (body.kv_heads, slots, body.head_dim), min(body.window or context, context)
        kinds: tuple[Kind, ...] = ("keys", "values")
        states += [State(body.layer, kind, shape, until) for kind in kinds]
    if isinstance(body, GatedConvolution | DeltaRule):
        past = (body.taps - 1, body.convolution.channels)
        states.append(State(body.layer, "convolution", past, 0))
    if isinstance(body, DeltaRule):
        matrices = (body.value_heads, body.value_dim, body.key_dim)
        states.append(State(body.layer, "recurrent", matrices, 0))
    return states


def all_states(config: DecoderConfig, context: int, chunk: int) -> list[State]:
    return [state for body in config.bodies(Body) for state in states_of(body, context, chunk)]

"""Attention over a cache of fixed size, which is either state or an input."""

from collections.abc import Mapping

import numpy as np
from coremltools.converters.mil.mil import Builder as mb
from coremltools.converters.mil.mil import Var, types

from jlcm.decoder.config import DecoderConfig

from .layers import span
from .names import POSITION, cache_names, fresh
from .ranges import SOFTMAX_CEILING

# Added to hidden scores. Both the sum and its distance from a visible score must hold.
_HIDDEN = np.float16(-2.5 * SOFTMAX_CEILING)
_NEVER = 1 << 30  # A position that no query reaches.


class Attention:
    """Serves the layers of one function, which share their rotary tables and masks."""

    def __init__(
        self, config: DecoderConfig, layers: range, tokens: int, inputs: Mapping[str, Var]
    ) -> None:
        self.config, self.tokens, self.inputs = config, tokens, inputs
        self.outputs: list[Var] = []  # New keys and values, for the caller's own cache.
        cache = inputs[cache_names(layers[0])[0]]
        self.stateful = types.is_state(cache.sym_type)
        slots, self.width = cache.shape[2:]
        position = inputs[POSITION]
        positions = mb.add(x=position, y=np.arange(tokens, dtype=np.int32))
        self.cos, self.sin = self._tables(positions)
        held = np.arange(slots, dtype=np.int32)
        if self.stateful:
            axis = np.array([0, 0, 1, 0], np.int32)
            self.begin = mb.mul(x=position, y=axis)
            self.end = mb.add(x=self.begin, y=[1, config.kv_heads, tokens, self.width])
        else:
            past = mb.select(
                cond=mb.less(x=held, y=position), a=held, b=np.array([_NEVER], np.int32)
            )
            held = mb.concat(values=[past, positions], axis=0)
        # The query heads that share a key head lie end to end along the token axis.
        offsets = np.tile(np.arange(tokens, dtype=np.int32), config.heads // config.kv_heads)
        distance = mb.sub(x=mb.add(x=position, y=offsets[:, None]), y=held)
        windows = dict.fromkeys(config.windows[layer] for layer in layers)
        self.masks = {window: _mask(distance, window) for window in windows}

    def _tables(self, positions: Var) -> tuple[Var, Var]:
        """cos, and sin with its first half negated: [tokens, head_dim]. Angles need fp32."""
        rope = self.config.rope
        frequencies = np.array(rope.frequencies, np.float32)
        steps = mb.expand_dims(x=mb.cast(x=positions, dtype="fp32"), axes=[1])
        angles = mb.mul(x=steps, y=np.concatenate([-frequencies, frequencies]))
        cos, sin = (
            mb.cast(x=mb.mul(x=wave(x=angles), y=np.float32(rope.gain)), dtype="fp16")
            for wave in (mb.cos, mb.sin)
        )
        return cos, sin

    def _heads(self, x: Var, rotated: bool, centre: np.ndarray | None = None) -> Var:
        """From [1, tokens, heads · head_dim] to [1, heads, tokens, width]."""
        size = self.config.head_dim
        if self.tokens == 1:
            x = mb.reshape(x=x, shape=[1, -1, 1, size])
        else:
            x = mb.transpose(x=mb.reshape(x=x, shape=[1, self.tokens, -1, size]), perm=[0, 2, 1, 3])
        if rotated:
            swapped = mb.concat(values=mb.split(x=x, num_splits=2, axis=-1)[::-1], axis=-1)
            x = mb.add(x=mb.mul(x=x, y=self.cos), y=mb.mul(x=swapped, y=self.sin))
        if centre is not None:
            x = mb.sub(x=x, y=centre)
        if self.width > size:
            x = mb.pad(x=x, pad=[0, self.width - size], constant_val=np.float16(0))
        return x

    def _remember(self, name: str, new: Var) -> Var:
        """The cache with `new` in it."""
        cache = self.inputs[name]
        if not self.stateful:
            self.outputs.append(mb.identity(x=new, name=fresh(name)))
            return mb.concat(values=[cache, new], axis=2)
        old = mb.read_state(input=cache)
        updated = mb.slice_update(x=old, update=new, begin=self.begin, end=self.end)
        return mb.coreml_update_state(state=cache, value=updated)

    def __call__(self, layer: int, q: Var, k: Var, v: Var, key_centre: np.ndarray | None) -> Var:
        """Attend with queries that are already scaled."""
        config = self.config
        key_name, value_name = cache_names(layer)
        keys = self._remember(key_name, self._heads(k, rotated=True, centre=key_centre))
        values = self._remember(value_name, self._heads(v, rotated=False))
        q = mb.reshape(x=self._heads(q, rotated=True), shape=[1, config.kv_heads, -1, self.width])
        scores = mb.matmul(x=q, y=keys, transpose_y=True)
        weights = mb.softmax(x=mb.add(x=scores, y=self.masks[config.windows[layer]]), axis=-1)
        y = span(mb.matmul(x=weights, y=values), -1, 0, config.head_dim)
        if self.tokens > 1:
            y = mb.reshape(x=y, shape=[1, config.heads, self.tokens, config.head_dim])
            y = mb.transpose(x=y, perm=[0, 2, 1, 3])
        return mb.reshape(x=y, shape=[1, self.tokens, -1])


def _mask(distance: Var, window: int | None) -> Var:
    """What to add to the score of a key that lies `distance` before its query."""
    hidden = mb.less(x=distance, y=0)
    if window is not None:
        hidden = mb.logical_or(x=hidden, y=mb.greater_equal(x=distance, y=window))
    return mb.mul(x=mb.cast(x=hidden, dtype="fp16"), y=_HIDDEN)

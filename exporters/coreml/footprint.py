"""The memory that Core ML needs for a language model. No measurement stands behind it."""

import math

from jlcm.backends.contract import ExportOptions, Footprint
from jlcm.decoder.config import DecoderConfig

from .formats import Format

_FP16_BYTES = 2
_RUNTIME_BYTES = 100 << 20  # An allowance for the framework and its compiled programs.
_LIVE_TENSORS = 4


def footprint(config: DecoderConfig, weight_bytes: int, options: ExportOptions) -> Footprint:
    form = Format.of(options)
    tokens, cache = form.passes(options).values(), form.cache_shape(config, options)
    widest = max(config.intermediate_size, config.hidden_size, config.heads * cache[2])
    # Only products are documented to read packed weights. Allow for the embedding being
    # expanded for its lookup, and for one other layer at a time.
    layer = max(math.prod(shape) for shape in config.block_shapes(0).values())
    expanded = config.vocab_size * config.hidden_size + layer
    return Footprint(
        mapped_weights=0 if form.expands_at_load else weight_bytes,
        private_weights=_FP16_BYTES * config.parameters if form.expands_at_load else 0,
        kv_cache=_FP16_BYTES * 2 * config.layers * math.prod(cache),
        activations=_FP16_BYTES * _LIVE_TENSORS * max(tokens) * widest,
        logits=_FP16_BYTES * _LIVE_TENSORS * min(tokens) * config.vocab_size,
        scratch=0 if form.expands_at_load else _FP16_BYTES * expanded,
        runtime=_RUNTIME_BYTES,
        estimate=True,
    )

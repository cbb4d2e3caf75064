"""The memory that ONNX Runtime needs for a language model.

The constants were fitted to the peaks of onnxruntime 1.32 on x86-64 Linux, on made-up shapes.
"""

from jlcm.backends.contract import ExportOptions, Footprint
from jlcm.decoder.config import DecoderConfig
from jlcm.kernels import cache_width

SLAB_WEIGHTS = 1 << 18  # How many weights the stock operators expand at once.

_FLOAT = 4
_BASE = 68 << 20  # Python, numpy and the runtime with the smallest of models.
_MARGIN = 12 << 20  # For other machines, and each further thread's attention buffers.
_LAYER = 270 << 10  # Its nodes, and the pages that neighbouring tensors both map.
_INLINED_LAYER = 1700 << 10  # Seven Loops, each a graph of its own.
_SLAB_COPIES = 5  # Bytes, shifted sums, integers, indices and codewords.
_LOGITS_COPIES = 6  # A caller keeps a few steps' logits, and validation their expected values.


def _activations(config: DecoderConfig, options: ExportOptions) -> int:
    """The arena's high-water mark over one chunk. Layers reuse each other's blocks."""
    widest = max(config.hidden_size, config.heads * cache_width(config.head_dim))
    # The stock operators also scale, mix and transpose into tensors of their own.
    inner_copies = 6 if options.portable else 4
    values = inner_copies * config.intermediate_size + 12 * widest
    return _FLOAT * options.prefill_chunk * values


def _scratch(config: DecoderConfig, options: ExportOptions) -> int:
    # The rope tables, and the heap that computing them leaves behind.
    floats = 3 * options.context * cache_width(config.head_dim)
    if options.kv_bits == 16:
        # Only for this cache does attention hold every score at once, and the arena's first block
        # for them gets split, so that it takes a second.
        floats += 2 * config.heads * options.prefill_chunk * options.context
    if options.portable:
        floats += _SLAB_COPIES * SLAB_WEIGHTS
    return _FLOAT * floats


def footprint(config: DecoderConfig, weight_bytes: int, options: ExportOptions) -> Footprint:
    cached = 2 * config.layers * config.kv_heads * options.context * cache_width(config.head_dim)
    block = config.block_shapes(0).values()
    # The runtime widens norms and biases as it loads, and row scales too for the stock operators.
    widened = config.layers * sum(s[0] for s in block if len(s) == 1 or options.portable)
    layer = _LAYER + _INLINED_LAYER * options.portable
    return Footprint(
        mapped_weights=weight_bytes,
        private_weights=2 * _FLOAT * (widened + config.vocab_size * options.portable),
        kv_cache=cached * (options.kv_bits or 32) // 8,
        activations=_activations(config, options),
        logits=_FLOAT * _LOGITS_COPIES * config.vocab_size,
        scratch=_scratch(config, options),
        runtime=_BASE + _MARGIN + config.layers * layer,
    )

"""The memory of a process that runs a language model's .pte with a full context."""

from jlcm.backends.contract import ExportOptions, Footprint
from jlcm.decoder.config import DecoderConfig
from jlcm.kernels import cache_width

SLAB_WEIGHTS = 1 << 20  # How many weights the portable graph expands at once.

_MB = 1 << 20
_FLOAT = 4
# Python, numpy and the ExecuTorch libraries, with 12 MB to spare for other machines.
_RUNTIME_BYTES = 52 * _MB
_KERNEL_SCRATCH_BYTES = 2 * _MB  # About the most that jlcm_scratch_size asks for.
_SLAB_PROGRAM_BYTES = 8 << 10  # One slab's instructions, in the file and once loaded.


def footprint(config: DecoderConfig, weight_bytes: int, options: ExportOptions) -> Footprint:
    # The gate, up and their product are alive together, beside the residual stream.
    copies = 5 if options.portable else 3
    widths = config.intermediate_size + max(config.hidden_size, config.heads * config.head_dim)
    return Footprint(
        mapped_weights=weight_bytes,
        private_weights=0,
        kv_cache=_cache_bytes(config, options),
        activations=copies * options.prefill_chunk * widths * _FLOAT,
        logits=6 * config.vocab_size * _FLOAT,  # In both the runtime and its caller.
        scratch=_portable_scratch(config, options) if options.portable else _KERNEL_SCRATCH_BYTES,
        runtime=_RUNTIME_BYTES,
    )


def _portable_scratch(config: DecoderConfig, options: ExportOptions) -> int:
    """Unpacking a slab and attending take turns in the same memory."""
    scores = config.heads * options.prefill_chunk * options.context
    one_layers_keys = options.context * config.kv_heads * config.head_dim
    floats = max(3 * SLAB_WEIGHTS, 2 * scores + 2 * one_layers_keys)
    slabs = config.parameters // SLAB_WEIGHTS + 7 * config.layers
    return floats * _FLOAT + slabs * _SLAB_PROGRAM_BYTES


def _cache_bytes(config: DecoderConfig, options: ExportOptions) -> int:
    bits = options.kv_bits or 32
    width = config.head_dim if options.portable else cache_width(config.head_dim)
    row = width * bits // 8 + (0 if bits == 32 else _FLOAT)  # A narrow row has a scale.
    return 2 * config.layers * config.kv_heads * options.context * row

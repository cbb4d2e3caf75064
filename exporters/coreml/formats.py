"""What each version of Core ML's format can hold."""

from dataclasses import dataclass

from jlcm.backends.contract import Constraints, ExportOptions
from jlcm.decoder.config import DecoderConfig

OLDEST_IOS, NEWEST_IOS = 16, 18
PACKAGE_BYTES = 10**9  # Apple suggests splitting models that are larger.

_FEW_GROUPS = 4  # Where a group costs a whole linear layer.
# The Neural Engine fails on a state whose width is no multiple of this (coremltools #2631).
_STATE_ALIGNMENT = 32
# Where one function both prefills and decodes, it takes few enough tokens to waste little on one.
_SHARED_PASS_TOKENS = 8


@dataclass(frozen=True)
class Format:
    ios: int

    @classmethod
    def of(cls, options: ExportOptions) -> "Format":
        return cls(min(options.ios, NEWEST_IOS))

    @property
    def modern(self) -> bool:
        """Whether it has grouped palettes, state, and several functions to a package."""
        return self.ios >= NEWEST_IOS

    @property
    def expands_at_load(self) -> bool:
        return self.ios == OLDEST_IOS

    @property
    def specification(self) -> int:
        """Core ML's own number for the format: 7 for iOS 16."""
        return self.ios - 9

    @property
    def constraints(self) -> Constraints:
        if self.modern:
            return Constraints((1, 2, 3, 4, 6, 8), equal_groups=True)
        return Constraints((1, 2, 4, 6, 8), max_groups=_FEW_GROUPS)

    def stored_bits(self, bits: int) -> int:
        return min(width for width in self.constraints.widths if width >= bits)

    def passes(self, options: ExportOptions) -> dict[str, int]:
        """The tokens that each function takes. Shapes are fixed (coremltools #2370)."""
        if self.modern:
            return {"prefill": options.prefill_chunk, "decode": 1}
        return {"main": min(_SHARED_PASS_TOKENS, options.prefill_chunk)}

    def cache_shape(self, config: DecoderConfig, options: ExportOptions) -> tuple[int, ...]:
        """One layer's keys, or values: [1, kv_heads, slots, width]."""
        if not self.modern:
            return (1, config.kv_heads, options.context, config.head_dim)
        # Prefill writes a whole chunk, padding included, even at the last position.
        sizes = (options.context - 1 + options.prefill_chunk, config.head_dim)
        return (1, config.kv_heads, *(size + -size % _STATE_ALIGNMENT for size in sizes))

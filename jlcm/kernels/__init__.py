"""The C kernel's sources, for builds that link it into a runtime. `jlcm*.h` are its interface."""

from pathlib import Path

SOURCE_DIR: Path = Path(__file__).resolve().parent
MAX_PALETTES = 3  # In one call.


def sources() -> list[Path]:
    """Return the C files. Each compiles on every architecture, with no flags of its own."""
    return sorted(SOURCE_DIR.glob("*.c"))


def cache_width(head_dim: int) -> int:
    """A head's size in a KV cache, padded with zeros. ONNX Runtime's attention needs the same."""
    return -(-head_dim // 16) * 16


def cache_row_bytes(head_dim: int, bits: int) -> int:
    """One head's key or value at one position. A row of integers ends in a float scale."""
    return cache_width(head_dim) * bits // 8 + (4 if bits < 32 else 0)

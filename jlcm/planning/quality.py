"""How much quality to expect at a width."""

import math
from itertools import pairwise
from pathlib import Path

MEASURED = Path(__file__).with_name("measured.json")
DEFAULT_RUNS = "default runs"

# Bits a weight, and by how much SmolLM2-135M's perplexity rose at the default effort
# (docs/benchmarks.md).
_MEASURED = ((2.29, 0.827), (3.08, 0.220), (4.10, 0.051))
# The KL divergence that a cache of each precision adds (docs/benchmarks.md).
_CACHE_LOSS = {32: 0.0, 16: 1e-6, 8: 3e-4, 4: 0.03}
_WORDS = (
    (5.5, "practically unchanged"),
    (3.9, "close to the original"),
    (2.9, "noticeably worse, still usable"),
    (2.0, "much worse; try a smaller model at more bits"),
    (0.0, "barely usable"),
)


def expected_loss(bits: float, kv_bits: int) -> float:
    """In nats a token. Beyond what was measured, each bit is taken to do as the nearest did."""
    pairs = list(pairwise(_MEASURED))
    (low, most), (high, least) = next((x for x in pairs if bits <= x[1][0]), pairs[-1])
    most, least = math.log1p(most), math.log1p(least)
    return most * (least / most) ** ((bits - low) / (high - low)) + _CACHE_LOSS[kv_bits]


def quality_hint(bits: float, language_model: bool) -> str:
    words = next(words for least, words in _WORDS if bits >= least)
    return f"{words} ({_perplexity_rise(bits)} on SmolLM2-135M)" if language_model else words


def _perplexity_rise(bits: float) -> str:
    """Interpolated geometrically, since each bit divides the error. It never extrapolates."""
    bits = round(bits, 2)
    for (low, most), (high, least) in pairwise(_MEASURED):
        if low <= bits <= high:
            rise = most * (least / most) ** ((bits - low) / (high - low))
            return f"perplexity rises by about {rise:.0%}"
    if bits < _MEASURED[0][0]:
        return f"perplexity rises by over {_MEASURED[0][1]:.0%}"
    return f"perplexity rises by under {_MEASURED[-1][1]:.0%}"

"""Telling a quantized checkpoint from a 16-bit one that still carries its old settings.

Merging a LoRA into a 4-bit model leaves such settings. The files' headers tell, without torch.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any

from jlcm.decoder.reading.quantization import already_quantized, claimed_method

HEADER_BYTES = 4 << 20
# The first GPTQ and AWQ tools kept their settings in a file of their own.
SETTINGS_FILES = {"quantize_config.json": "gptq", "quant_config.json": "awq"}

# As safetensors and torch's pickles spell them. Positions and masks are the whole numbers.
_PLAIN_TYPES = {"F16", "BF16", "F32", "F64", "I64", "BOOL"}
_PLAIN_TYPES |= {"Half", "BFloat16", "Float", "Double", "Long", "Bool"}
_PICKLED_TYPE = re.compile(rb"ctorch[\w.]*\n(\w+)Storage\n")
_QUANTIZERS_TENSOR = re.compile(rb"weight_scale|qweight|absmax")


def check_quantization(
    raw: dict[str, Any], names: Collection[str], headers: Callable[[], Iterable[bytes]]
) -> bool:
    """Refuse a claim of quantization unless the weights disprove it. True if there was one.

    `headers` gives the first `HEADER_BYTES` of each file of weights.
    """
    by_file = (method for name, method in SETTINGS_FILES.items() if name in names)
    if (method := claimed_method(raw) or next(by_file, None)) is None:
        return False
    verdicts = map(_is_plain, headers())
    if not next(verdicts, False) or not all(verdicts):
        raise already_quantized(method)
    return True


def _is_plain(header: bytes) -> bool:
    if header.startswith(b"PK"):  # torch's archive starts with its pickle, which is only searched.
        types = {name.decode() for name in _PICKLED_TYPE.findall(header)}
    else:
        header = header[8 : 8 + int.from_bytes(header[:8], "little")]
        try:
            tensors = json.loads(header)
            types = {tensors[name]["dtype"] for name in tensors.keys() - {"__metadata__"}}
        except (ValueError, RecursionError, AttributeError, TypeError, KeyError):
            return False
    return bool(types) and types <= _PLAIN_TYPES and not _QUANTIZERS_TENSOR.search(header)

"""Parts of a GGUF file's tensors, and how finely they were rounded. Needs no torch."""

import math
from dataclasses import replace

import numpy as np

from jlcm.checkpoints.gguf_header import TensorInfo
from jlcm.checkpoints.tying import FLOAT_PRECISIONS


def type_name(info: TensorInfo) -> str:
    import gguf  # Only some plans need it.

    return gguf.GGMLQuantizationType(info.kind).name


def precision_of(info: TensorInfo) -> float:
    return FLOAT_PRECISIONS.get(type_name(info), 8 * info.stored_bytes() / math.prod(info.shape))


def read_rows(info: TensorInfo, start: int, count: int) -> np.ndarray:
    """Up to `count` rows of a matrix, as float32."""
    offset = info.offset + start * (info.stored_bytes() // info.shape[0])
    shape = (min(count, info.shape[0] - start), *info.shape[1:])
    with np.errstate(invalid="ignore"):  # A NaN is reported later, with its tensor's name.
        return replace(info, shape=shape, offset=offset).values()

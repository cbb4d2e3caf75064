"""onnxruntime-genai's model builder, given Gemma 3's rotary settings in the form that it reads.

transformers 5 keeps them by layer type, and the builder still looks for those of transformers 4.
"""

import runpy
from typing import Any
from unittest.mock import patch

from transformers import AutoConfig

_read = AutoConfig.from_pretrained


def _with_flat_rotary(*args: Any, **options: Any) -> Any:
    config = _read(*args, **options)
    if getattr(config, "model_type", None) == "gemma3_text":
        rotary = config.rope_parameters
        config.rope_local_base_freq = rotary["sliding_attention"]["rope_theta"]
        rotary |= rotary["full_attention"]
    return config


if __name__ == "__main__":
    with patch.object(AutoConfig, "from_pretrained", _with_flat_rotary):
        runpy.run_module("onnxruntime_genai.models.builder", run_name="__main__")

"""What a config says of weights that another tool has already quantized."""

from typing import Any

from jlcm.errors import InputError

CONFIG_KEYS = ("quantization_config", "compression_config", "quantization")


def claimed_method(raw: dict[str, Any]) -> str | None:
    for key in CONFIG_KEYS:
        if settings := raw.get(key):
            settings = settings if isinstance(settings, dict) else {}
            bitsandbytes = settings.get("load_in_4bit") or settings.get("load_in_8bit")
            method = settings.get("quant_method") or ("bitsandbytes" if bitsandbytes else key)
            return str(getattr(method, "value", method))  # A model in memory has an enum.
    return None


def already_quantized(method: str) -> InputError:
    return InputError(
        f"the checkpoint is already quantized ({method}); "
        "pass the fp16 or bf16 model that it was made from, or a GGUF file"
    )

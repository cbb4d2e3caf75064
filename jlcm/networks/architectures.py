"""Telling from a config which kind of network a checkpoint holds. Needs no torch."""

from typing import Any, Literal

Family = Literal["classifier", "encoder", "unet"]

ENCODER_TYPES = (
    "albert",
    "bert",
    "camembert",
    "deberta",
    "deberta-v2",
    "distilbert",
    "electra",
    "mobilebert",
    "modernbert",
    "mpnet",
    "roberta",
    "xlm-roberta",
)
UNETS = ("UNet2DModel", "UNet2DConditionModel")


def class_name(raw: dict[str, Any]) -> str:
    names = raw.get("architectures") or [raw.get("_class_name", "")]
    return str(names[0] if isinstance(names, list) else names)


def family_of(raw: dict[str, Any]) -> Family | None:
    """None for a language model, and for whatever is then refused as one."""
    name = class_name(raw)
    if name in UNETS:
        return "unet"
    if "ForImageClassification" in name:
        return "classifier"
    generates = raw.get("is_decoder") or name.endswith(("ForCausalLM", "LMHeadModel"))
    return "encoder" if raw.get("model_type") in ENCODER_TYPES and not generates else None

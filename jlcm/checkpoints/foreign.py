"""Checkpoints that are not read as they stand: what each is, and how to pass it."""

import posixpath
import reprlib
from collections.abc import Collection
from fnmatch import filter as matching
from typing import Any

from jlcm.assets import CONFIG
from jlcm.errors import InputError

_AS_MODULE = "and pass that module to jlcm.compress, with example_inputs"
_ORIGINAL = "pass the PyTorch model that it was made from"
# By a file that gives it away. The first that matches wins.
_FORMATS = {
    "params.json": "is in its maker's own format; pass the Hugging Face version",
    "open_clip_config.json": f"is an OpenCLIP model; load it with open_clip, {_AS_MODULE}",
    "*.onnx": f"holds an ONNX export; {_ORIGINAL}",
    "*.mlpackage*": f"holds a Core ML export; {_ORIGINAL}",
    "*.pte": f"holds an ExecuTorch export; {_ORIGINAL}",
    "*.tflite": f"holds a LiteRT export; {_ORIGINAL}",
    "openvino_*.xml": f"holds an OpenVINO export; {_ORIGINAL}",
    "*.h5": "holds TensorFlow weights; pass the model's PyTorch version",
    "*.keras": "holds Keras weights; pass the model's PyTorch version",
    "*.msgpack": "holds Flax weights; pass the model's PyTorch version",
    "*.pt": f"holds weights without their architecture; load them in Python, {_AS_MODULE}",
    "*.pth": f"holds weights without their architecture; load them in Python, {_AS_MODULE}",
}


def refuse_foreign_files(place: str, names: Collection[str]) -> None:
    """Say what `place` is, if its files tell. It lacks a config, or weights that can be read."""
    parts = [posixpath.dirname(name) for name in matching(names, f"*/{CONFIG}")]
    if "model_index.json" in names:
        raise InputError(f"{place} is a diffusers pipeline; name one part, such as {place}/unet")
    if parts and CONFIG not in names:
        raise InputError(f"{place} has no {CONFIG}; name a folder that has, as {place}/{parts[0]}")
    for pattern, message in _FORMATS.items():
        if matching(names, pattern):
            raise InputError(f"{place} {message}")


def refuse_foreign_config(raw: dict[str, Any]) -> None:
    """Refuse a config that another library wrote, and that names no transformers architecture."""
    if "model_type" in raw:
        return
    if "architecture" in raw and ("pretrained_cfg" in raw or "num_features" in raw):
        settings = raw.get("pretrained_cfg")
        tag = settings.get("tag") if isinstance(settings, dict) else None
        name = f"{raw['architecture']}.{tag}" if tag else raw["architecture"]
        raise InputError(
            f"this is a timm model; in Python, load it with timm.create_model({str(name)[:80]!r}, "
            f"pretrained=True).eval(), or by 'hf-hub:ID' or 'local-dir:PATH', {_AS_MODULE}"
        )


def refuse_diffusers_part(raw: dict[str, Any]) -> None:
    """For a config that is of no family that jlcm builds itself."""
    if "model_type" not in raw and "_class_name" in raw:
        raise InputError(
            f"this is a diffusers {reprlib.repr(raw['_class_name'])}, and only UNets are opened by "
            f"name; load it with diffusers, {_AS_MODULE}"
        )

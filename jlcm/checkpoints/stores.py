"""The tensors of each kind of checkpoint: their shapes at once, and their values on demand.

No reader keeps a file mapped, so a tensor takes memory only while its caller holds it.
"""

import pickle
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import gguf
import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from jlcm.checkpoints.files import names_in, shard_names, weight_entries
from jlcm.checkpoints.gguf_config import ROPE_FACTORS
from jlcm.checkpoints.gguf_header import Header, TensorInfo
from jlcm.decoder.config import EMBEDDING, FINAL_NORM, DecoderConfig, block_prefix
from jlcm.errors import InputError
from jlcm.text import read_bytes

_FLOATS = {
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "F32": torch.float32,
    "F64": torch.float64,
}
_GGUF_ENDS = {"token_embd": EMBEDDING, "output_norm": FINAL_NORM, "output": "lm_head"}
_GGUF_LAYERS = {
    "attn_norm": "input_layernorm",
    "attn_q": "self_attn.q_proj",
    "attn_k": "self_attn.k_proj",
    "attn_v": "self_attn.v_proj",
    "attn_output": "self_attn.o_proj",
    "attn_q_norm": "self_attn.q_norm",
    "attn_k_norm": "self_attn.k_norm",
    "ffn_norm": "post_attention_layernorm",
    "ffn_gate": "mlp.gate_proj",
    "ffn_up": "mlp.up_proj",
    "ffn_down": "mlp.down_proj",
}


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    floating: bool  # Whether it has a floating-point type of 16 bits or more.
    read: Callable[[], Tensor]  # A fresh copy on the CPU.
    file: Path | None


def folder_tensors(folder: Path) -> dict[str, Stored]:
    names = shard_names(folder, weight_entries(names_in(folder)))
    if not names:
        raise InputError(
            f"{folder} has no weights (model.safetensors or pytorch_model.bin); download them"
        )
    tensors: dict[str, Stored] = {}
    for path in (folder / name for name in names):
        for name, stored in shard_tensors(path).items():
            if tensors.setdefault(name, stored) is not stored:
                raise InputError(
                    f"{name} is in both {tensors[name].file} and {path}; "
                    "keep one copy of the weights in the folder"
                )
    return tensors


def shard_tensors(path: Path) -> dict[str, Stored]:
    if not path.exists():
        raise InputError(f"the shard {path} is missing; download it again")
    read_bytes(path, 64, whole=False)  # Names an LFS pointer, or a file that cannot be read.
    return _pickled(path) if path.suffix in (".bin", ".pt", ".pth") else _safetensors(path)


@contextmanager
def _opened(path: Path) -> Iterator[safe_open]:
    try:
        with safe_open(path, "pt", backend="pread") as file:
            yield file
    except (SafetensorError, OSError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); download it again") from error


def _safetensors(path: Path) -> dict[str, Stored]:
    def read(name: str) -> Tensor:
        with _opened(path) as file:
            return file.get_tensor(name)

    with _opened(path) as file:
        slices = {name: file.get_slice(name) for name in file.offset_keys()}
        return {
            name: Stored(tuple(x.get_shape()), x.get_dtype() in _FLOATS, partial(read, name), path)
            for name, x in slices.items()
        }


def _unpickle(path: Path) -> dict[str, Tensor]:
    if not zipfile.is_zipfile(path):
        raise InputError(
            f"{path} is truncated, or in the format from before torch 1.6; "
            "download it again, or save it as safetensors"
        )
    try:
        state = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds more than tensors, and loading it could run code; "
            "use the model's safetensors files"
        ) from error
    except (RuntimeError, OSError, EOFError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged; download it again") from error
    if not isinstance(state, dict) or not all(isinstance(x, Tensor) for x in state.values()):
        raise InputError(f"{path} is not a dict of tensors; save the model with save_pretrained")
    return state


def _held(tensor: Tensor, fetch: Callable[[], Tensor], file: Path | None) -> Stored:
    def read() -> Tensor:
        return fetch().detach().to("cpu", copy=True, memory_format=torch.contiguous_format)

    return Stored(tuple(tensor.shape), tensor.dtype in _FLOATS.values(), read, file)


def _pickled(path: Path) -> dict[str, Stored]:
    def fetch(name: str) -> Tensor:
        return _unpickle(path)[name]

    return {str(name): _held(x, partial(fetch, name), path) for name, x in _unpickle(path).items()}


def module_tensors(model: nn.Module) -> dict[str, Stored]:
    state = model.state_dict()
    for name, tensor in state.items():
        if tensor.is_meta:
            raise InputError(f"{name} is offloaded or was never loaded; pass the model's folder")
    return {name: _held(tensor, tensor.detach, None) for name, tensor in state.items()}


def gguf_tensors(header: Header, config: DecoderConfig) -> dict[str, Stored]:
    tensors = {}
    for stored_name, info in header.tensors.items():
        info.require_present()
        name = _hugging_face_name(stored_name)
        paired = config.model_type in ("llama", "mistral") and re.search(r"\.[qk]_proj\.", name)
        read = partial(_read_gguf, info, config.head_dim if paired else None)
        if stored_name != ROPE_FACTORS:
            tensors[name] = Stored(info.shape, True, read, info.path)
    return tensors


def _hugging_face_name(name: str) -> str:
    layer, _, parameter = name.rpartition(".")
    if layer in _GGUF_ENDS:
        return f"{_GGUF_ENDS[layer]}.{parameter}"
    match = re.fullmatch(r"blk\.(\d{1,9})\.(\w+)", layer)
    if match and match[2] in _GGUF_LAYERS:
        return f"{block_prefix(int(match[1]))}{_GGUF_LAYERS[match[2]]}.{parameter}"
    return name


def _read_gguf(info: TensorInfo, head_dim: int | None) -> Tensor:
    with np.errstate(invalid="ignore"):  # A NaN is reported later, with its tensor's name.
        tensor = torch.from_numpy(info.values())
    tensor = tensor.to(_FLOATS.get(gguf.GGMLQuantizationType(info.kind).name, torch.float32))
    if head_dim is None:
        return tensor
    # llama.cpp rotates neighbouring rows (2i, 2i + 1), and transformers (i, i + head_dim / 2).
    return tensor.unflatten(0, (-1, head_dim // 2, 2)).transpose(1, 2).reshape(info.shape)

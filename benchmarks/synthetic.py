"""A checkpoint with a real model's shapes and random weights: good for sizes, not for accuracy."""

import argparse
import json
import math
import re
from pathlib import Path

import numpy as np
import safetensors.numpy
import tokenizers
import torch

from jlcm.checkpoints.matching import origins_of
from jlcm.decoder.config_reader import decoder_config, text_config
from jlcm.decoder.reading.origins import Origin
from jlcm.storage.atomic import staged_folder

_POOL = 1 << 24  # Tensors are cut from one pool: drawing seven billion numbers takes minutes.


def write_tokenizer(path: Path, size: int, random: np.random.Generator) -> None:
    """A byte-level BPE with `size` entries, which takes memory as a real one does."""
    byte_level = tokenizers.pre_tokenizers.ByteLevel
    words = sorted(byte_level.alphabet())
    letters = [word for word in words if word.isascii() and word.isalpha()] + ["Ġ"]
    vocabulary, merges = {word: i for i, word in enumerate(words)}, []
    stems = list(letters)
    while len(vocabulary) < size - 1:
        pair = (stems[random.integers(len(stems))], letters[random.integers(len(letters))])
        if (word := "".join(pair)) not in vocabulary:
            vocabulary[word] = len(vocabulary)
            stems.append(word)
            merges.append(pair)
    vocabulary["<|endoftext|>"] = size - 1  # Or Qwen's tokenizer class adds it, past the end.
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, merges))
    tokenizer.pre_tokenizer = byte_level(add_prefix_space=False)
    tokenizer.decoder = tokenizers.decoders.ByteLevel()
    tokenizer.save(str(path))


def write_checkpoint(config_folder: Path, output: Path, layers: int | None = None) -> None:
    """Sharded fp16 safetensors, a shard for each block."""
    whole = json.loads((config_folder / "config.json").read_text())
    raw = whole.get("text_config", whole)
    raw |= {"num_hidden_layers": layers or raw["num_hidden_layers"], "torch_dtype": "float16"}
    config, origins = decoder_config(whole), origins_of(text_config(whole))
    trunk, random = "model." if raw is whole else "model.language_model.", np.random.default_rng(0)
    pool = (0.02 * random.standard_normal(_POOL + 1, np.float32)).astype(np.float16)

    def draw(origin: Origin) -> np.ndarray:
        if origin.name.endswith(("norm.weight", "scalar")):  # Whatever then counts as 1.
            return (1 - origin.convert(torch.zeros(origin.shape))).half().numpy()
        values = np.resize(np.roll(pool, random.integers(_POOL)), math.prod(origin.shape))
        return values.reshape(origin.shape)

    with staged_folder(output) as folder:
        files: dict[str, str] = {}
        for number, names in enumerate(config.parts()):
            shard = f"model-{number:05}.safetensors"
            own = {re.sub(r"^model\.", trunk, origins[name].name): origins[name] for name in names}
            safetensors.numpy.save_file({name: draw(x) for name, x in own.items()}, folder / shard)
            files |= dict.fromkeys(own, shard)
        index = {"metadata": {}, "weight_map": files}
        (folder / "model.safetensors.index.json").write_text(json.dumps(index))
        (folder / "config.json").write_text(json.dumps(whole))
        generic = {"tokenizer_class": "PreTrainedTokenizerFast"}
        (folder / "tokenizer_config.json").write_text(json.dumps(generic))
        write_tokenizer(folder / "tokenizer.json", config.vocab_size, random)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="a folder that holds config.json")
    parser.add_argument("output", type=Path)
    parser.add_argument("--layers", type=int, help="keep only this many blocks")
    args = parser.parse_args()
    write_checkpoint(args.config, args.output, args.layers)

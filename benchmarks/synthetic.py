"""A checkpoint with a real model's shapes and random weights: good for sizes, not for accuracy."""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import safetensors.numpy
import tokenizers

from jlcm.decoder.config_reader import decoder_config
from jlcm.storage.atomic import staged_folder

_POOL = 1 << 24  # Tensors are cut from one pool: drawing seven billion numbers takes minutes.


def write_tokenizer(path: Path, size: int, random: np.random.Generator) -> None:
    """A byte-level BPE with `size` entries, which takes memory as a real one does."""
    byte_level = tokenizers.pre_tokenizers.ByteLevel
    words = sorted(byte_level.alphabet())
    letters = [word for word in words if word.isascii() and word.isalpha()] + ["Ġ"]
    vocabulary, merges = {word: i for i, word in enumerate(words)}, []
    stems = list(letters)
    while len(vocabulary) < size:
        pair = (stems[random.integers(len(stems))], letters[random.integers(len(letters))])
        if (word := "".join(pair)) not in vocabulary:
            vocabulary[word] = len(vocabulary)
            stems.append(word)
            merges.append(pair)
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, merges))
    tokenizer.pre_tokenizer = byte_level(add_prefix_space=False)
    tokenizer.decoder = tokenizers.decoders.ByteLevel()
    tokenizer.save(str(path))


def write_checkpoint(config_folder: Path, output: Path, layers: int | None = None) -> None:
    """Sharded fp16 safetensors, a shard for each block."""
    raw = json.loads((config_folder / "config.json").read_text())
    raw |= {"num_hidden_layers": layers or raw["num_hidden_layers"], "torch_dtype": "float16"}
    config, random = decoder_config(raw), np.random.default_rng(0)
    shapes = config.shapes()
    pool = (0.02 * random.standard_normal(_POOL + 1, np.float32)).astype(np.float16)

    def draw(name: str) -> np.ndarray:
        if name.endswith("norm.weight"):
            return np.ones(shapes[name], np.float16)
        values = np.resize(np.roll(pool, random.integers(_POOL)), math.prod(shapes[name]))
        return values.reshape(shapes[name])

    with staged_folder(output) as folder:
        files: dict[str, str] = {}
        for number, names in enumerate(config.parts()):
            shard = f"model-{number:05}.safetensors"
            safetensors.numpy.save_file({name: draw(name) for name in names}, folder / shard)
            files |= dict.fromkeys(names, shard)
        (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": files}))
        (folder / "config.json").write_text(json.dumps(raw))
        write_tokenizer(folder / "tokenizer.json", config.vocab_size, random)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="a folder that holds config.json")
    parser.add_argument("output", type=Path)
    parser.add_argument("--layers", type=int, help="keep only this many blocks")
    args = parser.parse_args()
    write_checkpoint(args.config, args.output, args.layers)

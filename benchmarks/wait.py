"""How long `jlcm compress --alpha 7` takes, and how long it said it would.

The peer is another checkout of jlcm, such as the last release.
"""

import json
import re
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from huggingface_hub import snapshot_download
from safetensors import safe_open
from safetensors.torch import save_file

from benchmarks.processes import checkout_at, python
from benchmarks.samples import LANGUAGE_MODELS, LARGE_SMOLLM2, language_model
from benchmarks.tables import Row, parser_of_rows, publish_matching
from jlcm.storage.atomic import staged_folder

BLOCKS = 2
_COMMAND = """
import os, runpy, sys
os.environ["OMP_NUM_THREADS"], sys.stderr = "1", sys.stdout
{}
runpy.run_module("jlcm", run_name="__main__")
"""
_ONLY_AVX2 = """
os.environ.update(ATEN_CPU_CAPABILITY="avx2", ONEDNN_MAX_CPU_ISA="AVX2")
os.environ.update(MKL_ENABLE_INSTRUCTIONS="AVX2")
import torch
found = torch.cpu.get_capabilities().items()
torch.cpu.get_capabilities = lambda: {x: y for x, y in found if not x.startswith(("avx512", "amx"))}
"""
SETUPS = {
    "one core": "",
    "two cores": 'os.environ["OMP_NUM_THREADS"] = "2"',
    "one core with AVX2 alone": _ONLY_AVX2,
}
_MINUTES = {"seconds": 1 / 60, "minutes": 1, "hours": 60}


def first_blocks(model: str, folder: Path) -> Path:
    """A Llama's checkpoint without its later blocks. It is made once."""
    if folder.exists():
        return folder
    source = Path(snapshot_download(model, allow_patterns=["*.json", "model.safetensors"]))
    with staged_folder(folder) as staging, safe_open(source / "model.safetensors", "pt") as file:
        for path in source.glob("*.json"):
            shutil.copyfile(path, staging / path.name)
        config = json.loads((source / "config.json").read_bytes())
        (staging / "config.json").write_text(json.dumps(config | {"num_hidden_layers": BLOCKS}))
        names = file.keys()
        kept = [x for x in names if all(int(n) < BLOCKS for n in re.findall(r"\d+", x))]
        save_file({name: file.get_tensor(name) for name in kept}, staging / "model.safetensors")
    return folder


def measure(
    source: Callable[[], object], setup: str, work: Path, checkout: Path | None = None
) -> Row:
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        arguments = ["compress", source(), "--alpha", 7, "-o", Path(scratch, "compressed")]
        done = python("-c", _COMMAND.format(setup), *arguments, checkout=checkout)
    ((number, unit),) = re.findall(r"expect about ([\d.]+) (\w+)", done.output)
    minutes = {"Announced minutes": float(number) * _MINUTES[unit], "Minutes": done.seconds / 60}
    return {name: round(x, 1) for name, x in minutes.items()} | done.cost()


def main() -> None:
    parser = parser_of_rows(__doc__)
    parser.add_argument("--release", type=checkout_at)
    parser.add_argument("--work", type=Path, required=True, help="models are kept here")
    args = parser.parse_args()
    small, large = (language_model(x, args.work) for x in (LANGUAGE_MODELS[0], LARGE_SMOLLM2))
    cut = partial(first_blocks, large, args.work / "first-blocks")
    sources: dict[str, Callable[[], object]] = {
        LANGUAGE_MODELS[0]: lambda: small,
        f"{BLOCKS} blocks of {LARGE_SMOLLM2}": cut,
    }
    rows = {}
    for model, source in sources.items():
        if args.release:
            rows[f"{model}, release"] = partial(measure, source, "", args.work, args.release)
        for name, setup in SETUPS.items():
            rows[f"{model}, {name}"] = partial(measure, source, setup, args.work)
    publish_matching("time to compress", rows, args.only)


if __name__ == "__main__":
    main()

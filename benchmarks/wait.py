"""How long `jlcm compress` takes by default, on one thread, and how long it said it would.

Every run is at α = 3.9. The peer is another checkout of jlcm, such as the last release.
"""

import argparse
import re
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path

from benchmarks.processes import python
from benchmarks.samples import SMOLLM2, fetch_sample
from benchmarks.scale import random_checkpoint
from benchmarks.tables import ROOT, Row, parser_of_rows, publish_matching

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
PROCESSORS = {"bfloat16": "", "AVX2 alone": _ONLY_AVX2}
_MINUTES = {"seconds": 1 / 60, "minutes": 1, "hours": 60}


def measure(args: argparse.Namespace, model: str, processor: str, checkout: Path) -> Row:
    config = args.configs / model
    source = random_checkpoint(config, args.work) if config.exists() else None
    arguments = ["compress", source or fetch_sample(SMOLLM2, args.work), "--alpha", 3.9]
    with tempfile.TemporaryDirectory(dir=args.work) as scratch, chdir(checkout):
        done = python("-c", _COMMAND.format(PROCESSORS[processor]), *arguments, "-o", scratch)
    ((number, unit),) = re.findall(r"expect about ([\d.]+) (\w+)", done.output)
    return done.cost() | {"Announced minutes": round(float(number) * _MINUTES[unit], 1)}


def main() -> None:
    parser = parser_of_rows(__doc__)
    add, absolute = parser.add_argument, lambda name: Path(name).resolve()
    add("--configs", type=absolute, required=True, help="NAME/config.json for each shape")
    add("--shapes", nargs="*", default=["Llama-3.2-1B"], help="which have random weights")
    add("--peer", type=absolute, required=True)
    add("--work", type=absolute, required=True, help="models are kept here")
    args = parser.parse_args()
    rows = {
        f"{model}, {processor}{suffix}": partial(measure, args, model, processor, checkout)
        for model in ("SmolLM2-135M", *args.shapes)
        for processor in PROCESSORS
        for suffix, checkout in (("", ROOT), (", peer", args.peer))
    }
    publish_matching("the wait", rows, args.only)


if __name__ == "__main__":
    main()

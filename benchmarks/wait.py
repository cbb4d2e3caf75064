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
from benchmarks.shapes import SMALL, checkpoint_of
from benchmarks.tables import ROOT, Row, parser_of_rows, publish_matching

_COMMAND = """
import os, runpy, sys
os.environ["OMP_NUM_THREADS"], sys.stderr = "1", sys.stdout
{}
runpy.run_module("jlcm", run_name="__main__")
"""
_BFLOAT16 = """
import torch
if not any(map(torch.cpu.get_capabilities().get, ("avx512_bf16", "amx_bf16"))):
    sys.exit('this processor has no bfloat16; choose the other rows with --only "*AVX2*"')
"""
_ONLY_AVX2 = """
os.environ.update(ATEN_CPU_CAPABILITY="avx2", ONEDNN_MAX_CPU_ISA="AVX2")
os.environ.update(MKL_ENABLE_INSTRUCTIONS="AVX2")
import torch
found = torch.cpu.get_capabilities().items()
torch.cpu.get_capabilities = lambda: {x: y for x, y in found if not x.startswith(("avx512", "amx"))}
"""
PROCESSORS = {"bfloat16": _BFLOAT16, "AVX2 alone": _ONLY_AVX2}
_MINUTES = {"seconds": 1 / 60, "minutes": 1, "hours": 60}


def measure(args: argparse.Namespace, model: str, processor: str, checkout: Path) -> Row:
    source = checkpoint_of(model, args.configs, args.work)
    arguments = ["compress", source, "--alpha", 3.9, "-o", "compressed"]
    with tempfile.TemporaryDirectory(dir=args.work) as scratch, chdir(scratch):
        Path("jlcm").symlink_to(checkout / "jlcm")  # Python looks here before the installed ones.
        Path("jlcm_exporters").symlink_to(checkout / "exporters")
        done = python("-c", _COMMAND.format(PROCESSORS[processor]), *arguments)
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
    if not (args.peer / "jlcm").is_dir():
        parser.error(f"{args.peer} is not a checkout of jlcm")
    rows = {
        f"{model}, {processor}{suffix}": partial(measure, args, model, processor, checkout)
        for model in (SMALL, *args.shapes)
        for processor in PROCESSORS
        for suffix, checkout in (("", ROOT), (", peer", args.peer))
    }
    publish_matching("the wait", rows, args.only)


if __name__ == "__main__":
    main()

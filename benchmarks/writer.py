"""The first steps of a large model writing its own calibration text.

The packed copy is made and the whole KV cache is allocated and zeroed by then, so these steps
show the memory of them all.
"""

import argparse
import json
import time
from itertools import islice
from pathlib import Path

import torch

from jlcm.backends.contract import Constraints
from jlcm.checkpoints.checkpoint import open_checkpoint
from jlcm.compression.decoders.self_written import Writer, plan_writing, writing_weights
from jlcm.compression.efforts import EFFORTS
from jlcm.planning.decoder_budget import decoder_budget

STEPS = 2


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    checkpoint, cpu = open_checkpoint(parser.parse_args().checkpoint), torch.device("cpu")
    config = checkpoint.config
    writing = plan_writing(config, EFFORTS["fast"].calibration_tokens, 0, cpu)
    weights = writing_weights(
        config, checkpoint, decoder_budget(config, Constraints()), writing, cpu
    )
    writer = Writer(config, weights, checkpoint.assets, writing, cpu, 0)
    start = time.perf_counter()
    for step in islice(writer.steps, STEPS):
        writer.advance(step)
    seconds = (time.perf_counter() - start) / STEPS
    print(json.dumps({"seconds a step": round(seconds, 1), "steps in all": len(writer.steps)}))


if __name__ == "__main__":
    main()

"""Run under qemu: repeat a bundle's self-check as an app does, and print what came out."""

import json
import platform
import sys
from pathlib import Path

from jlcm.storage.bundle import Bundle
from jlcm_exporters.onnx import backend

bundle = Bundle.open(Path(sys.argv[1]))
check = bundle.manifest["self_check"]
session = backend.open_decoder(bundle, portable=False)
steps = [check["prompt_ids"], *([token] for token in check["expected_ids"][:-1])]
logits = [session.feed(tokens)[0].tolist() for tokens in steps]
print(json.dumps({"machine": platform.machine(), "engine": session.engine, "logits": logits}))

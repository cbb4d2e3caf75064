"""What each precision of the KV cache costs: in KL divergence, in speed when full, and in memory.

The peer for speed is ONNX Runtime's own float32 attention, in the same graph and the same run.
"""

import argparse
import shutil
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import onnx
import torch

import jlcm
from benchmarks.processes import print_table
from jlcm.backends.session import DecoderSession
from jlcm.bundles.chat import open_decoder
from jlcm.storage.bundle import Bundle
from jlcm.text import read_documents
from jlcm.tokenizing.tokenizer import Tokenizer

WIDTHS, PEER = (32, 16, 8, 4), "onnxruntime's float32"
CONTEXT, FILLED, STEPS, SCORED = 2048, 1900, 16, 700
MB = 1 << 20


def bundle_of(args: argparse.Namespace, target: str, bits: int) -> Bundle:
    if not (folder := args.work / f"{target}-{bits}").exists():
        jlcm.export(args.model, target, folder, context=args.context, kv_bits=bits)
    return Bundle.open(folder, verify=False)


def with_stock_attention(bundle: Bundle, folder: Path) -> Bundle:
    """Under another name, the kernel leaves attention to the runtime."""
    if not folder.exists():
        shutil.copytree(bundle.folder, folder)
        model = onnx.load(folder / "model.onnx", load_external_data=False)
        for node in model.graph.node:
            node.op_type = "Unclaimed" if node.op_type == "Attention" else node.op_type
        for function in model.functions:
            function.name = "Unclaimed" if function.name == "Attention" else function.name
        onnx.save(model, folder / "model.onnx")
    return Bundle.open(folder, verify=False)


def log_softmax(logits: np.ndarray) -> np.ndarray:
    shifted = logits - logits.max(-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(-1, keepdims=True))


def divergences(
    model: Any, sessions: dict[Any, DecoderSession], passages: list[list[int]]
) -> dict[Any, float]:
    """From the compressed model in torch, in nats a token."""
    totals = dict.fromkeys(sessions, 0.0)
    for passage in passages:
        wanted = log_softmax(model(torch.tensor([passage])).logits[0].numpy())
        for name, session in sessions.items():
            session.rewind()
            found = log_softmax(session.feed(passage, all_logits=True))
            totals[name] += float((np.exp(wanted) * (wanted - found)).sum())
    return {name: total / sum(map(len, passages)) for name, total in totals.items()}


def speeds(sessions: dict[Any, DecoderSession], tokens: list[int], rounds: int) -> dict[Any, Any]:
    """Tokens a second for the last chunk before `FILLED` positions, and in decoding after it."""
    times: dict[Any, list[list[float]]] = {name: [[], []] for name in sessions}
    for session in sessions.values():
        session.rewind()
        session.feed(tokens[: FILLED - 64])
    for _ in range(rounds):
        for name, session in sessions.items():
            time.sleep(0.1)  # Another session's threads spin for a while.
            if rest := tokens[session.rewind(FILLED - 64) : FILLED - 64]:
                session.feed(rest)
            for piece in [tokens[:64], *([token] for token in tokens[:STEPS])]:
                start = time.perf_counter()
                session.feed(piece)
                times[name][len(piece) == 1].append((time.perf_counter() - start) / len(piece))
    return {name: [1 / median(phase) for phase in both] for name, both in times.items()}


def measure(args: argparse.Namespace, target: str) -> None:
    bundles: dict[Any, Bundle] = {bits: bundle_of(args, target, bits) for bits in args.bits}
    rows: dict[Any, dict[str, Any]] = {bits: {target: bits} for bits in args.bits}
    tokenizer = Tokenizer(bundles[32].assets())
    tokens = tokenizer.encode(str(read_documents(args.text)[0])[:40_000])
    if "peak" in args.only:
        for bits, bundle in bundles.items():
            validation = jlcm.validate(bundle.folder)
            rows[bits]["valid"] = validation.ok
            rows[bits]["planned MB"] = round(bundle.manifest["plan"]["peak_bytes"] / MB)
            rows[bits]["measured MB"] = round((validation.peak_bytes or 0) / MB)
    sessions = {name: open_decoder(bundle) for name, bundle in bundles.items()}
    if "quality" in args.only:
        opening = tokenizer.encode("")
        passages = [opening + tokens[i + 1 : i + SCORED] for i in (0, SCORED)]
        for bits, loss in divergences(jlcm.load(args.model), sessions, passages).items():
            rows[bits]["KL"] = f"{loss:.4f}"
    if "speed" in args.only:
        if target == "onnx":
            sessions[PEER] = open_decoder(with_stock_attention(bundles[32], args.work / "peer"))
        for name, (prefill, decode) in speeds(sessions, tokens, args.rounds).items():
            figures = {"prefill tokens/s": round(prefill), "decode tokens/s": round(decode, 1)}
            rows[name] = rows.get(name, {target: name}) | figures
    print_table(rows.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, parts = parser.add_argument, ["quality", "speed", "peak"]
    add("model", type=Path, help="a compressed folder")
    add("--text", type=Path, required=True)
    add("--work", type=Path, required=True, help="exports are built here once, and kept")
    add("--targets", nargs="*", default=["onnx", "executorch"])
    add("--bits", nargs="*", type=int, default=WIDTHS, help="32 comes first")
    add("--only", nargs="*", choices=parts, default=parts)
    add("--context", type=int, default=CONTEXT)
    add("--rounds", type=int, default=7)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    for target in args.targets:
        measure(args, target)


if __name__ == "__main__":
    main()

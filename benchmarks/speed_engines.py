"""One engine in a process of its own, which imports only that engine's runtime and numpy.

Each line of input asks for a turn: a prompt, and a number of greedy steps.
Each line of output gives the seconds that the prompt and each step took, and the tokens chosen.
"""

import argparse
import ctypes
import json
import logging
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np


class Engine(Protocol):
    def restart(self) -> None: ...

    def feed(self, tokens: list[int]) -> int:
        """Append the tokens, and return the likeliest next one."""

    def step(self, token: int) -> int:
        """The same, for the token that was just returned."""


class Genai:
    def __init__(self, args: argparse.Namespace) -> None:
        import onnxruntime_genai as genai

        config = genai.Config(str(args.model))
        session = {"session_options": {"intra_op_num_threads": args.threads}}
        config.overlay(json.dumps({"model": {"decoder": session}}))
        self._model = genai.Model(config)
        parameters = genai.GeneratorParams(self._model)
        # The least length keeps a stop token from ending a turn.
        parameters.set_search_options(
            max_length=args.context, min_length=args.context, do_sample=False
        )
        self._new = partial(genai.Generator, self._model, parameters)
        self._generator = self._new()

    def restart(self) -> None:
        del self._generator  # It cannot rewind recurrent state.
        self._generator = self._new()

    def feed(self, tokens: list[int]) -> int:
        self._generator.append_tokens(np.array(tokens, np.int32))
        return self.step(tokens[-1])

    def step(self, token: int) -> int:
        self._generator.generate_next_token()
        return int(self._generator.get_next_tokens()[0])


class Positioned:
    """An engine whose caller keeps the position, and cuts prompts to at most `chunk` tokens."""

    chunk: int
    position = 0

    def logits(self, tokens: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def restart(self) -> None:
        self.position = 0

    def feed(self, tokens: list[int]) -> int:
        for start in range(0, len(tokens), self.chunk):
            piece = np.array([tokens[start : start + self.chunk]], np.int64)
            logits = self.logits(piece)
            self.position += piece.size
        return int(logits.argmax())

    def step(self, token: int) -> int:
        return self.feed([token])


class OnnxRuntime(Positioned):
    """A bundle of ours, driven as docs/onnx.md shows."""

    def __init__(self, args: argparse.Namespace) -> None:
        import onnxruntime

        from jlcm import onnx_ops_library

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.enable_mem_pattern = args.threads, False
        options.log_severity_level = 3
        if args.engine == "onnxruntime":
            options.add_session_config_entry("jlcm.threads", str(args.threads))
            options.register_custom_ops_library(onnx_ops_library())
        self._session = onnxruntime.InferenceSession(args.model / "model.onnx", options)
        manifest = json.loads((args.model / "jlcm.json").read_text())
        self.chunk = manifest["decoder"]["prefill_chunk"]
        self._binding, self._buffers = self._session.io_binding(), []
        for state in manifest["runtime"]["state"]:
            zeros = np.zeros(state["shape"], state["type"])
            self._buffers.append(buffer := onnxruntime.OrtValue.ortvalue_from_numpy(zeros))
            self._binding.bind_ortvalue_input(state["input"], buffer)
            self._binding.bind_ortvalue_output(state["output"], buffer)
        self._logits = np.empty((1, 1, manifest["decoder"]["vocab_size"]), np.float32)
        place = (np.float32, self._logits.shape, self._logits.ctypes.data)
        self._binding.bind_output("logits", "cpu", 0, *place)

    def logits(self, tokens: np.ndarray) -> np.ndarray:
        mask = np.ones((1, self.position + tokens.size), np.int64)
        self._binding.bind_cpu_input("input_ids", tokens)
        self._binding.bind_cpu_input("attention_mask", mask)
        self._session.run_with_iobinding(self._binding)
        return self._logits


class ExecuTorch(Positioned):
    """Our runner, for our program and for ExecuTorch's own."""

    def __init__(self, args: argparse.Namespace) -> None:
        from jlcm_exporters.executorch.library import wheel_dir
        from jlcm_exporters.executorch.runtime import Program

        if args.engine == "xnnpack":
            # The wheel has that program's attention only in a library that links torch.
            import torch
            from executorch.extension.llm.custom_ops import custom_ops  # noqa: F401

            torch.set_num_threads(1)  # Its pool would spin against ExecuTorch's.
            (quantized,) = (wheel_dir() / "lib").glob("libexecutorch_kernels_quantized.*")
            ctypes.CDLL(str(quantized))
            self.chunk = 1
        else:
            manifest = json.loads((args.model / "jlcm.json").read_text())
            self.chunk = manifest["decoder"]["prefill_chunk"]
        self._program = Program(args.model / "model.pte")

    def logits(self, tokens: np.ndarray) -> np.ndarray:
        return self._program.run("forward", [tokens, np.array([self.position], np.int64)])[0]


class LlamaCpp(Positioned):
    """Through its Python binding, with its default settings."""

    def __init__(self, args: argparse.Namespace) -> None:
        import llama_cpp

        logging.getLogger("llama-cpp-python").setLevel(logging.ERROR)
        self._api, self.chunk = llama_cpp, args.context
        llama_cpp.llama_backend_init()
        path, defaults = bytes(args.model / "model.gguf"), llama_cpp.llama_model_default_params()
        model = llama_cpp.llama_model_load_from_file(path, defaults)
        options = llama_cpp.llama_context_default_params()
        options.n_ctx, options.n_threads = args.context, args.threads
        options.n_threads_batch = args.threads
        self._context = llama_cpp.llama_init_from_model(model, options)
        self._vocabulary = llama_cpp.llama_vocab_n_tokens(llama_cpp.llama_model_get_vocab(model))

    def restart(self) -> None:
        self._api.llama_memory_clear(self._api.llama_get_memory(self._context), False)

    def logits(self, tokens: np.ndarray) -> np.ndarray:
        api, ids = self._api, np.ctypeslib.as_ctypes(tokens[0].astype(np.int32))
        if status := api.llama_decode(self._context, api.llama_batch_get_one(ids, len(ids))):
            raise SystemExit(f"llama_decode returned {status}")
        last = api.llama_get_logits_ith(self._context, -1)
        return np.ctypeslib.as_array(last, (self._vocabulary,))


ENGINES: dict[str, Callable[[argparse.Namespace], Engine]] = {
    "genai": Genai,
    "onnxruntime": OnnxRuntime,
    "stock": OnnxRuntime,
    "executorch": ExecuTorch,
    "xnnpack": ExecuTorch,
    "llama.cpp": LlamaCpp,
}


def turn(engine: Engine, prompt: list[int], steps: int) -> dict[str, object]:
    engine.restart()
    times = [time.perf_counter()]
    tokens = [engine.feed(prompt)]
    times.append(time.perf_counter())
    for _ in range(steps):
        tokens.append(engine.step(tokens[-1]))
        times.append(time.perf_counter())
    prefill, *decode = np.diff(times).tolist()
    return {"prefill": prefill, "decode": decode, "tokens": tokens}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("engine", choices=ENGINES)
    parser.add_argument("model", type=Path)
    parser.add_argument("context", type=int)
    parser.add_argument("threads", type=int)
    args = parser.parse_args()
    engine = ENGINES[args.engine](args)
    for line in sys.stdin:
        print(json.dumps(turn(engine, **json.loads(line))), flush=True)


if __name__ == "__main__":
    main()

"""A bundle loaded in ONNX Runtime."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnxruntime

from jlcm.backends.session import (
    CACHE_TOLERANCES,
    FLOAT32_TOLERANCE,
    ROUNDED_TOLERANCE,
    DecoderSession,
    ModuleSession,
    Session,
)
from jlcm.errors import InputError, warn
from jlcm.storage.bundle import Bundle
from jlcm.storage.manifest import reading

from .library import MISSING, find_library, instruction_set

_FATAL_ONLY = 4  # Every error also arrives as an exception.


def _options() -> onnxruntime.SessionOptions:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    # A pattern is kept for every length of input, each with a block of its own.
    options.enable_mem_pattern = False
    # Packing would copy any dense matrix out of the mapped file.
    options.add_session_config_entry("session.disable_prepacking", "1")
    if (threads := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        options.intra_op_num_threads = int(threads)
        options.add_session_config_entry("jlcm.threads", str(int(threads)))
    return options


class _Loaded(Session):
    def __init__(self, bundle: Bundle, portable: bool) -> None:
        with reading(bundle.folder):
            model, uses_kernel = bundle.path(bundle.runtime["model"]), bundle.runtime["uses_kernel"]
            expects_kernel = uses_kernel and not bundle.manifest["options"]["portable"]
        # Only the installed library is ever loaded, never the copy that a bundle brings.
        options, library = _options(), find_library()
        operators, self.tolerance = "stock operators", FLOAT32_TOLERANCE
        if library is None and expects_kernel:
            warn(f"running on the slow path, because {MISSING}")
        if library is not None and uses_kernel and not portable:
            options.register_custom_ops_library(str(library))
            operators = f"jlcm kernel ({instruction_set(library)})"
            self.tolerance = ROUNDED_TOLERANCE
        self.engine = f"onnxruntime {onnxruntime.__version__}, {operators}"
        try:
            self._session = onnxruntime.InferenceSession(
                model, options, ["CPUExecutionProvider"], enable_fallback=False
            )
        except Exception as error:  # The runtime's errors share no narrower base.
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"onnxruntime refuses {model} ({cause}); export it again") from error


class OnnxModule(_Loaded, ModuleSession):
    def run(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        names = [value.name for value in self._session.get_inputs()]
        if len(inputs) != len(names):
            raise InputError(f"give {len(names)} inputs ({', '.join(names)}), not {len(inputs)}")
        return self._session.run(None, dict(zip(names, inputs, strict=True)))


def _states(runtime: dict[str, Any]) -> list[dict[str, Any]]:
    if "state" in runtime:
        return runtime["state"]
    cache = runtime["cache"]  # All that format version 1 has.
    return [
        cache | {"input": cache[f"past_{part}"] % layer, "output": cache[f"present_{part}"] % layer}
        for layer in range(cache["layers"])
        for part in ("key", "value")
    ]


class OnnxDecoder(_Loaded, DecoderSession):
    """Each state buffer is bound as both past and present, so it is updated in place."""

    def __init__(self, bundle: Bundle, portable: bool) -> None:
        _Loaded.__init__(self, bundle, portable)
        with reading(bundle.folder):
            DecoderSession.__init__(self, bundle.decoder)
            keys = ("input_ids", "attention_mask", "logits_to_keep")
            self._inputs = [bundle.runtime[key] for key in keys]
            self._logits, self._binding = bundle.runtime["logits"], self._session.io_binding()
            self._buffers: list[onnxruntime.OrtValue] = []
            for state in _states(bundle.runtime):
                # Untouched zeros take no memory, so a short chat pays for no more than it uses.
                zeros = np.zeros(state["shape"], state["type"])
                self._buffers.append(buffer := onnxruntime.OrtValue.ortvalue_from_numpy(zeros))
                self._binding.bind_ortvalue_input(state["input"], buffer)
                self._binding.bind_ortvalue_output(state["output"], buffer)
            self.tolerance = max(self.tolerance, CACHE_TOLERANCES[bundle.decoder["kv_bits"]])
        self._ones = np.ones((1, self.context), np.int64)

    def step(self, tokens: np.ndarray, all_logits: bool) -> np.ndarray:
        kept = len(tokens) if all_logits else 1
        mask = self._ones[:, : self.position + len(tokens)]
        values = (np.ascontiguousarray(tokens[None]), mask, np.array(kept, np.int64))
        for name, value in zip(self._inputs, values, strict=True):
            self._binding.bind_ortvalue_input(name, onnxruntime.OrtValue.ortvalue_from_numpy(value))
        logits = np.empty((1, kept, self.vocab_size), np.float32)
        self._binding.bind_output(
            self._logits, "cpu", 0, np.float32, logits.shape, logits.ctypes.data
        )
        self._session.run_with_iobinding(self._binding)
        return logits[0]

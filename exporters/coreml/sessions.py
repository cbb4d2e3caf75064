"""Driving a bundle's packages from its manifest alone, as an app does."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jlcm.backends.session import (
    FLOAT32_TOLERANCE,
    ROUNDED_TOLERANCE,
    DecoderSession,
    ModuleSession,
)
from jlcm.errors import InputError
from jlcm.storage.bundle import Bundle

from . import apple
from .evaluator import Evaluator
from .names import HIDDEN_IN, HIDDEN_OUT, LOGITS, POSITION, TOKENS, fresh

Call = Mapping[str, Any]  # A function's entry in the manifest.


class _Functions:
    """A bundle's functions, each loaded when it is first called."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        on_mac = apple.can_run(bundle.manifest["requires"]["ios"])
        self.runner = apple.Framework() if on_mac else Evaluator()
        self._loaded: dict[tuple[str, str | None], Any] = {}

    def load(self, call: Call) -> Any:
        key = package, name = call["package"], call["function"]
        if key not in self._loaded:
            self._loaded[key] = self.runner.open(self._bundle.path(package), name)
        return self._loaded[key]

    def run(self, call: Call, given: Mapping[str, np.ndarray], state: Any = None) -> Any:
        """Inputs that are not given are zero."""
        inputs = {
            name: given[name] if name in given else np.zeros(spec["shape"], spec["type"])
            for name, spec in call["inputs"].items()
        }
        return self.load(call).predict(inputs, state)


def _padded(x: np.ndarray, tokens: int) -> np.ndarray:
    """[n, ...] as [1, tokens, ...]."""
    padded = np.zeros((1, tokens, *x.shape[1:]), x.dtype)
    padded[0, : len(x)] = x
    return padded


class Decoder(DecoderSession):
    tolerance = ROUNDED_TOLERANCE

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle.decoder)
        self._functions = _Functions(bundle)
        self.engine, self.native = self._functions.runner.engine, self._functions.runner.native
        self._prefill, self._decode = bundle.runtime["prefill"], bundle.runtime["decode"]
        self._clear()

    def _clear(self) -> None:
        """Empty the cache: a state for each chunk, or arrays that we keep."""
        self.rewind()
        calls = self._prefill["blocks"]
        self._states = [
            self._functions.load(call).make_state() if call["states"] else None for call in calls
        ]
        self._cache = {
            name: np.zeros(spec["shape"], spec["type"])
            for call in calls
            for name, spec in call["inputs"].items()
            if fresh(name) in call["outputs"]
        }

    def step(self, tokens: np.ndarray, all_logits: bool) -> np.ndarray:
        route = self._decode if len(tokens) == 1 else self._prefill
        size = route["tokens"]
        parts = [
            self._trunk(route, tokens[start : start + size], self.position + start)
            for start in range(0, len(tokens), size)
        ]
        if all_logits:
            logits = np.concatenate([self._head(route, hidden) for hidden in parts])
        else:
            logits = self._head(self._decode, parts[-1][-1:])
        if not np.isfinite(logits).all():
            self._clear()  # No mask hides a NaN in the cache.
            raise InputError(
                "the model overflowed Core ML's fp16 on this text; export it with --to onnx"
            )
        return logits

    def _trunk(self, route: Mapping[str, Any], tokens: np.ndarray, position: int) -> np.ndarray:
        """The last block's output, [len(tokens), hidden]."""
        run, count = self._functions.run, len(tokens)
        found = run(route["embed"], {TOKENS: _padded(tokens.astype(np.int32), route["tokens"])})
        for call, state in zip(route["blocks"], self._states, strict=True):
            given = {HIDDEN_IN: found[HIDDEN_OUT], POSITION: np.array([position], np.int32)}
            found = run(call, given | self._cache, state)
            for name in self._cache.keys() & call["inputs"].keys():
                new = found[fresh(name)][:, :, :count]
                self._cache[name][:, :, position : position + count] = new
        return found[HIDDEN_OUT][0, :count]

    def _head(self, route: Mapping[str, Any], hidden: np.ndarray) -> np.ndarray:
        found = self._functions.run(route["head"], {HIDDEN_IN: _padded(hidden, route["tokens"])})
        return found[LOGITS][0, : len(hidden)].astype(np.float32)


class Module(ModuleSession):
    def __init__(self, bundle: Bundle) -> None:
        self._functions, self._call = _Functions(bundle), bundle.runtime["model"]
        self.engine, self.native = self._functions.runner.engine, self._functions.runner.native
        rounded = bundle.runtime["precision"] == "float16"
        self.tolerance = ROUNDED_TOLERANCE if rounded else FLOAT32_TOLERANCE
        self._results = bundle.runtime["results"]
        self._functions.load(self._call)

    def run(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        specs = self._call["inputs"]
        if [list(np.shape(x)) or [1] for x in inputs] != [spec["shape"] for spec in specs.values()]:
            shapes = ", ".join(f"{name} {spec['shape']}" for name, spec in specs.items())
            raise InputError(f"the inputs do not have the exported shapes; give {shapes}")
        given = {
            name: np.asarray(x, spec["type"]).reshape(spec["shape"])
            for (name, spec), x in zip(specs.items(), inputs, strict=True)
        }
        found = self._functions.run(self._call, given)
        return [
            np.asarray(found[result["name"]], result["type"]).reshape(result["shape"])
            for result in self._results
        ]

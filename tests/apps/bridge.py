"""The other end of each app's bridge. It runs the tensors that it gets, and reads no manifest."""

import base64
import json
from pathlib import Path

import numpy as np
import onnxruntime

import jlcm
from tests.apps.android.tools import pinned


class Refused(Exception):
    """What an app would tell its user."""


def _array(tensor):
    return np.array(tensor["values"], np.int64).reshape(tensor["shape"])


def _packed(array):
    # The evaluator holds float16 values in float32.
    if array.dtype == np.float32 and np.array_equal(array, array.astype(np.float16)):
        array = array.astype(np.float16)
    content = base64.b64encode(array.tobytes()).decode()
    return {"type": array.dtype.name, "shape": array.shape, "bytes": content}


class Bridge:
    def __init__(self, process):
        self._process = process
        self._held = []  # Core ML's functions and states, which the app knows by number.
        self.logits = []  # Of every step since the bundle was opened.

    def do(self, command, **arguments):
        """Give the app a command, and serve its calls until it has a result."""
        answer = {"do": command, **arguments}
        while True:
            print(json.dumps(answer), file=self._process.stdin, flush=True)
            message = json.loads(self._process.stdout.readline())
            if "refusal" in message:
                raise Refused(message["refusal"])
            if "result" in message:
                return message["result"]
            answer = getattr(self, message["call"])(*message["arguments"])

    def open(self, folder, **phone):
        self.logits = []
        usual = {"abi": "arm64-v8a", "ram": 2 << 30, "onnxruntime": pinned("onnxruntime")}
        return self.do("open", folder=str(folder), **usual | phone)

    def open_text(self, folder, assets, chat=None):
        """Open only a tokenizer and a template, which are first written to `folder`."""
        manifest = json.dumps({"chat": chat or {"special_tokens": {}}}).encode()
        for name, content in (assets | {"jlcm.json": manifest}).items():
            (folder / name).write_bytes(content)
        self.do("open_text", folder=str(folder))

    def open_onnx(self, path, uses_kernel, settings, state):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        for key, value in settings.items():
            options.add_session_config_entry(key, value)
        if uses_kernel:
            options.register_custom_ops_library(str(jlcm.onnx_ops_library()))
        self._session = onnxruntime.InferenceSession(path, options)
        self._state = {}
        for past, present, shape, kind, size in state:
            zeros = np.zeros(shape, kind.lower())
            assert zeros.nbytes == size
            self._state[past, present] = onnxruntime.OrtValue.ortvalue_from_numpy(zeros)

    def run_onnx(self, inputs, logits):
        # The Java API refuses any other name, even that of an input with a default.
        required = {value.name for value in self._session.get_inputs()}
        assert required == {*inputs, *(past for past, _ in self._state)}
        binding = self._session.io_binding()
        binding.bind_output(logits)
        arrays = {name: _array(tensor) for name, tensor in inputs.items()}
        for name, array in arrays.items():
            binding.bind_cpu_input(name, array)
        for (past, present), buffer in self._state.items():
            binding.bind_ortvalue_input(past, buffer)
            binding.bind_ortvalue_output(present, buffer)
        self._session.run_with_iobinding(binding)
        return self._floats(binding.get_outputs()[0].numpy())

    def open_executorch(self, path):
        from jlcm_exporters.executorch.runtime import Program

        self._program = Program(Path(path))

    def run_executorch(self, method, inputs):
        (logits,) = self._program.run(method, [_array(tensor) for tensor in inputs])
        return self._floats(logits)

    def open_function(self, package, name):
        from jlcm_exporters.coreml.evaluator import Evaluator

        return self._hold(Evaluator().open(Path(package), name))

    def make_state(self, function):
        return self._hold(self._held[function].make_state())

    def predict(self, function, inputs, state):
        given = {
            name: np.frombuffer(base64.b64decode(x["bytes"]), x["type"]).reshape(x["shape"])
            for name, x in inputs.items()
        }
        found = self._held[function].predict(given, None if state is None else self._held[state])
        return {name: _packed(array) for name, array in found.items()}

    def saw(self, logits):
        self.logits.append(logits)

    def _hold(self, value):
        self._held.append(value)
        return len(self._held) - 1

    def _floats(self, logits):
        """The app reads the whole output as one token's float32 logits."""
        assert logits.dtype == np.float32 and logits.size == logits.shape[-1]
        self.logits.append(logits.ravel().tolist())
        return self.logits[-1]

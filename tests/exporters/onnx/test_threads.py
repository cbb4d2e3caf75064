"""The kernel divides its work by the session's config entry `jlcm.threads`."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from jlcm.palette.layout import Layout
from jlcm_exporters.onnx import backend
from tests.exporters.onnx.test_operators import layer
from tests.factories import random_palette


def options_with(threads):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 2
    options.add_session_config_entry("jlcm.threads", threads)
    options.register_custom_ops_library(str(backend.ops_library()))
    return options


def test_each_session_uses_its_pool_only_if_it_is_said_to_have_several_threads(tmp_path):
    model = layer(random_palette(Layout(512, 512, 4, 8, column_scales=512)))
    outputs, shared = [], []
    for i, options in enumerate([options_with("1"), options_with("2")]):
        options.enable_profiling, options.profile_file_prefix = True, str(tmp_path / str(i))
        session = onnxruntime.InferenceSession(model, options)
        outputs += session.run(None, {"x": np.ones((1, 512), np.float32)})
        events = json.loads(Path(session.end_profiling()).read_text())
        (node,) = (event["args"] for event in events if event["cat"] == "Node")
        shared.append(bool(node["thread_scheduling_stats"]["main_thread"]["block_size"]))

    assert shared == [False, True]
    np.testing.assert_array_equal(*outputs)


@pytest.mark.parametrize("threads", ["", "four", "4.5", "-1", "9" * 20])
def test_what_is_no_number_of_threads_is_refused(threads):
    with pytest.raises(Exception, match=r"set jlcm\.threads"):
        options_with(threads)

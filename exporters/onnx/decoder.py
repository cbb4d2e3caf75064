"""Exporting a language model."""

from pathlib import Path

import numpy as np
from onnx import numpy_helper

from jlcm.backends.contract import Exported, ExportOptions
from jlcm.decoder import forward
from jlcm.decoder.language_model import LanguageModel

from .attention import Attention
from .genai import write_genai_files
from .graph import Graph, typed
from .graph_ops import GraphOps
from .names import ATTENTION_MASK, CACHE_NAMES, DATA, INPUT_IDS, LOGITS, LOGITS_TO_KEEP
from .saving import save_model


def _keep_last(g: Graph, x: str, attention: Attention) -> str:
    """The last `logits_to_keep` tokens of each sequence that are not padding. 0 keeps all."""
    zero, one = g.constant(0), g.constant(1)
    fed = g.op("Gather", g.op("Shape", INPUT_IDS), one)
    wanted = g.op("Where", g.op("Greater", LOGITS_TO_KEEP, zero), LOGITS_TO_KEEP, fed)
    kept = g.op("Min", wanted, fed)
    padding = g.op("Sub", attention.longest, attention.lengths)
    first = g.op("Max", g.op("Sub", g.op("Sub", fed, kept), padding), zero)
    places = g.op("Add", g.op("Unsqueeze", first, g.constant([1])), g.op("Range", zero, kept, one))
    return g.op("GatherND", x, g.op("Unsqueeze", places, g.constant([2])), batch_dims=1)


def export_decoder(model: LanguageModel, folder: Path, options: ExportOptions) -> Exported:
    config = model.config
    with (folder / DATA).open("wb") as data:
        graph = Graph(data)
        attention = Attention(graph, model, options)
        ops = GraphOps(graph, model, attention)
        x = _keep_last(graph, ops.settle(forward.trunk(ops, config, INPUT_IDS)), attention)
        ops.tokens_axis = "kept_length"
        forward.head(ops, config, x)
    # The head's product becomes the graph's output, whose shape is declared below.
    graph.nodes[-1].output[0] = LOGITS
    graph.shapes.pop()
    # An input with a default: callers who do not know of it get the last token's logits.
    graph.initializers.append(numpy_helper.from_array(np.array(1, np.int64), LOGITS_TO_KEEP))
    inputs = [
        typed(INPUT_IDS, "int64", ["batch_size", "sequence_length"]),
        typed(ATTENTION_MASK, "int64", ["batch_size", "total_sequence_length"]),
        *attention.past,
        typed(LOGITS_TO_KEEP, "int64", []),
    ]
    logits = typed(LOGITS, "float32", ["batch_size", ops.tokens_axis, config.vocab_size])
    proto = graph.model(inputs, [logits, *attention.present])
    interface = {
        "input_ids": INPUT_IDS,
        "attention_mask": ATTENTION_MASK,
        "logits_to_keep": LOGITS_TO_KEEP,
        "logits": LOGITS,
        "cache": {
            "layers": config.layers,
            "shape": [1, config.kv_heads, options.context, attention.head_dim],
            "type": attention.cache_type,
            **CACHE_NAMES,
        },
    }
    windowed = any(window and window < options.context for window in config.windows)
    exported = save_model(proto, folder, interface, windowed)
    write_genai_files(proto, model, folder, options)
    return exported

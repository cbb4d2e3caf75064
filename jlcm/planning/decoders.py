"""A language model as the planner sees it, from its config alone."""

import math

from jlcm.backends.contract import ExportOptions
from jlcm.backends.registry import find_backend
from jlcm.decoder.config import DecoderConfig
from jlcm.planning.decoder_budget import decoder_budget
from jlcm.planning.layouts import laid_out
from jlcm.planning.memory import Memory, process_memory
from jlcm.planning.patterns import Patterns
from jlcm.planning.planner import Subject
from jlcm.planning.request import Request


def decoder_subject(
    name: str,
    config: DecoderConfig,
    has_tokenizer: bool,
    request: Request,
    patterns: Patterns,
    layout: str,
) -> Subject:
    shapes = config.shapes()
    matrices = [key for key, shape in shapes.items() if len(shape) > 1]
    # A tied head is stored as the embedding, but people still call it by its own name.
    skipped, pinned = patterns.resolve(matrices, {"lm_head.weight": f"{config.head}.weight"})
    dense = sum(math.prod(shapes[key]) for key in skipped)

    def memory(target: str, options: ExportOptions, weight_bytes: int, sparse: int) -> Memory:
        backend = find_backend(target)
        return process_memory(config, backend, options, weight_bytes, has_tokenizer, dense, sparse)

    budget = decoder_budget(config, request.constraints(config), skipped, pinned)
    return Subject(name, laid_out(budget, layout), memory, config)

"""A language model as packages: its two ends, and its blocks in chunks."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import coremltools as ct
from coremltools.converters.mil.mil import Builder as mb
from coremltools.converters.mil.mil import Function, Program, Var, types

from jlcm.backends.contract import Exported, ExportOptions
from jlcm.decoder import forward
from jlcm.decoder.config import EMBEDDING
from jlcm.decoder.language_model import LanguageModel
from jlcm.palette.palette import Palette, Weight
from jlcm.progress import track

from . import formats
from .attention import Attention
from .decoder_ops import DecoderOps, Value
from .formats import Format
from .layers import Palettes
from .names import HIDDEN_IN, HIDDEN_OUT, LOGITS, POSITION, TOKENS, cache_names
from .package import describe, write_package
from .pieces import padding_notes
from .ranges import measure_ranges

_CHUNK_SHARE = 0.95  # Of a package's limit. The rest is for the program and the file's headers.


def _stored_bytes(weight: Weight, form: Format) -> int:
    """About what a weight takes in a package."""
    if not isinstance(weight, Palette):
        return 2 * weight.numel()
    layout = weight.layout
    bits = form.stored_bits(layout.bits)
    halves = (layout.groups << bits) + layout.rows + layout.columns
    return layout.rows * layout.columns * bits // 8 + 2 * halves


def _chunks(sizes: list[int], limit: float) -> list[range]:
    """Runs of blocks that each take at most `limit` bytes, unless a single block does not."""
    starts, total = [0], 0
    for layer, size in enumerate(sizes):
        if total and total + size > limit:
            starts, total = [*starts, layer], 0
        total += size
    return [range(*ends) for ends in zip(starts, [*starts[1:], len(sizes)], strict=True)]


class _Writer:
    """Writes the packages in the order that they run, and collects how to call them."""

    def __init__(self, model: LanguageModel, folder: Path, options: ExportOptions) -> None:
        self.config, self.weights = model.config, model.weights()
        self.folder, self.options, self.form = folder, options, Format.of(options)
        self.ranges = measure_ranges(model)
        self.passes: dict[str, dict[str, Any]] = {
            name: {"tokens": tokens, "blocks": []}
            for name, tokens in self.form.passes(options).items()
        }
        self.weight_bytes = 0

    @contextmanager
    def package(self, name: str) -> Iterator[Callable[..., dict[str, Any]]]:
        """Yields `add(function_name, inputs, build)`, which returns the function's description."""
        mb.name_count.clear()  # Operations are numbered by a global counter.
        path, program, palettes = self.folder / f"{name}.mlpackage", Program(), Palettes(self.form)
        program.export_as_multifunction = self.form.modern
        ops = DecoderOps(self.config, self.weights, self.ranges, palettes)

        def add(name: str, inputs: dict[str, Any], build: Callable[..., list[Var]]) -> Any:
            with Function(inputs, opset_version=ct.target(self.form.specification)) as function:
                function.set_outputs(build(ops, function.inputs))
            program.add_function(name, function)
            program.default_function_name = name
            return describe(path, program, name)

        yield add
        self.weight_bytes += write_package(path, program, palettes)

    def hidden(self, tokens: int) -> Any:
        return mb.TensorSpec((1, tokens, self.config.hidden_size), types.fp16)

    def blocks(self, name: str, layers: range, shift: int) -> int:
        """Write a chunk whose input has `shift`, and return the shift of its output."""
        last = shift

        def build(ops: DecoderOps, inputs: Mapping[str, Var]) -> list[Var]:
            nonlocal last
            x = Value(inputs[HIDDEN_IN], shift)
            ops.attention = Attention(self.config, layers, x.var.shape[1], inputs)
            for layer in layers:
                x = forward.block(ops, self.config, layer, x)
            last = x.shift
            return [mb.identity(x=x.var, name=HIDDEN_OUT), *ops.attention.outputs]

        cache = mb.StateTensorSpec if self.form.modern else mb.TensorSpec
        shape = self.form.cache_shape(self.config, self.options)
        with self.package(name) as add:
            for function, entry in self.passes.items():
                inputs = {
                    HIDDEN_IN: self.hidden(entry["tokens"]),
                    POSITION: mb.TensorSpec((1,), types.int32),
                }
                for layer in layers:
                    inputs |= {name: cache(shape, types.fp16) for name in cache_names(layer)}
                entry["blocks"].append(add(function, inputs, build))
        return last

    def ends(self, name: str, roles: list[str], shift: int) -> None:
        """Write the "embed" or "head" functions, or both. The head's input has `shift`."""

        def build(ops: DecoderOps, inputs: Mapping[str, Var]) -> list[Var]:
            outputs = []
            if TOKENS in inputs:
                x = forward.embed(ops, Value(inputs[TOKENS]))
                outputs.append(mb.identity(x=x.var, name=HIDDEN_OUT))
            if HIDDEN_IN in inputs:
                logits = forward.head(ops, self.config, Value(inputs[HIDDEN_IN], shift))
                outputs.append(mb.identity(x=logits.at(0), name=LOGITS))
            return outputs

        with self.package(name) as add:
            for function, entry in self.passes.items():
                inputs = {
                    "embed": {TOKENS: mb.TensorSpec((1, entry["tokens"]), types.int32)},
                    "head": {HIDDEN_IN: self.hidden(entry["tokens"])},
                }
                if self.form.modern:
                    entry |= {
                        role: add(f"{role}_{function}", inputs[role], build) for role in roles
                    }
                else:  # The package's one function plays every role.
                    both = {key: spec for role in roles for key, spec in inputs[role].items()}
                    entry |= dict.fromkeys(roles, add(function, both, build))


def export_decoder(model: LanguageModel, folder: Path, options: ExportOptions) -> Exported:
    writer = _Writer(model, folder, options)
    config, weights, form = writer.config, writer.weights, writer.form
    sizes = [
        sum(_stored_bytes(weights[name], form) for name in config.block_shapes(layer))
        for layer in range(config.layers)
    ]
    shift = writer.ranges.shifts[f"{EMBEDDING} lookup"]
    runs = _chunks(sizes, formats.PACKAGE_BYTES * _CHUNK_SHARE)
    for number, layers in enumerate(track(runs, "writing packages")):
        shift = writer.blocks(f"blocks_{number}", layers, shift)
    if config.tied:
        writer.ends("embedding", ["embed", "head"], shift)
    else:
        writer.ends("embedding", ["embed"], shift)
        writer.ends("head", ["head"], shift)
    tables = [weight.table for weight in weights.values() if isinstance(weight, Palette)]
    notes = padding_notes(tables, form, writer.weight_bytes)
    for package in sorted(folder.glob("*.mlpackage")):
        if sum(file.stat().st_size for file in package.rglob("*")) > formats.PACKAGE_BYTES:
            notes.append(
                f"{package.name} cannot be split, and is over the 1 GB that Apple suggests; "
                "compress further if a phone refuses it"
            )
    prefill, decode = (list(writer.passes.values())[end] for end in (0, -1))
    runtime = {
        "cache": "state" if form.modern else "explicit",
        "prefill": prefill,
        "decode": decode,
    }
    return Exported(writer.weight_bytes, {"ios": f"{form.ios}.0"}, runtime, notes)

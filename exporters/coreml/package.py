"""Writing a MIL program as an `.mlpackage`, the same bytes every time."""

import json
import math
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from coremltools import _OPSET, proto
from coremltools.converters.mil.backend.mil import helper
from coremltools.converters.mil.backend.mil.load import CoreMLProtoExporter, MILProtoExporter
from coremltools.converters.mil.mil import Block, Operation, Program, Var, types

from .blobs import SPECIFICATION, WEIGHTS, BlobWriter
from .layers import Palettes, constexpr_jlcm_piece

_MIL = proto.MIL_pb2
_WEIGHTS_IN_PROGRAM = "@model_path/weights/weight.bin"


class _Exporter(MILProtoExporter):
    """Sends tensors to our weight file, and turns each piece into a real palette."""

    def __init__(self, program: Program, palettes: Palettes, blobs: BlobWriter) -> None:
        super().__init__(program, "", palettes.form.specification)
        self.palettes, self.blobs = palettes, blobs

    def export(self) -> Any:
        """The base class demands its native writer, which only some of coremltools' wheels have."""
        opset, functions = _OPSET[self.specification_version], self.prog.functions
        return _MIL.Program(
            version=1,
            functions={name: self.convert_function(x, opset) for name, x in functions.items()},
            attributes=self.translate_program_attributes(),
        )

    def stored(self, data: np.ndarray, kind: str, shape: tuple[int, ...], padding: int = 0) -> Any:
        offset = self.blobs.add(data, kind, padding)
        data_type = _MIL.DataType.Value(kind)
        return helper.create_file_value_tensor(_WEIGHTS_IN_PROGRAM, offset, shape, data_type)

    def create_file_value(self, var: Var) -> Any:
        kind = _MIL.DataType.Name(helper.types_to_proto_primitive(var.dtype))
        return self.stored(var.val, kind, var.shape)

    def translate_constexpr(self, op: Operation) -> Any:
        if not isinstance(op, constexpr_jlcm_piece):
            return super().translate_constexpr(op)
        form, piece = self.palettes.form, self.palettes.pieces[op.number.val]
        bits, output = form.stored_bits(piece.table.position_bits), op.outputs[0]
        stream, lut = piece.stream(bits), piece.lut(bits).astype(self.palettes.dtype)
        result = _MIL.Operation(
            type="constexpr_lut_to_dense",
            attributes={"name": helper.create_scalar_value(op.name)},
            outputs=[
                _MIL.NamedValueType(name=output.name, type=self.types_to_proto(output.sym_type))
            ],
        )
        if form.modern:
            padding = -math.prod(piece.shape) * bits % 8
            values = {
                "indices": self.stored(stream, f"UINT{bits}", piece.shape, padding),
                "lut": self.stored(lut, lut.dtype.name.upper(), lut.shape),
            }
            for name, value in values.items():
                result.inputs[name].arguments.add(value=value)
        else:
            values = {
                "indices": self.stored(stream, "UINT8", stream.shape),
                "lut": self.stored(lut, lut.dtype.name.upper(), (lut.size,)),
                "shape": helper.create_tensor_value(np.array(piece.shape, np.uint32)),
            }
            for name, value in values.items():
                result.attributes[name].CopyFrom(value)
        return result

    def create_block(self, block: Block) -> Any:
        """The block with equal constants merged. They would be most of the program's bytes."""
        whole = super().create_block(block)
        first: dict[bytes, str] = {}
        renamed: dict[str, str] = {}
        merged = _MIL.Block(inputs=whole.inputs, outputs=whole.outputs)
        nested = any(op.blocks for op in whole.operations)
        for op in whole.operations:
            if op.type == "const" and not nested and op.outputs[0].name not in whole.outputs:
                name = op.outputs[0].name
                content = op.attributes["val"].SerializeToString(deterministic=True)
                renamed[name] = first.setdefault(content, name)
                if renamed[name] != name:
                    continue
            for argument in op.inputs.values():
                for binding in argument.arguments:
                    if binding.name in renamed:
                        binding.name = renamed[binding.name]
            merged.operations.append(op)
        return merged


def write_package(path: Path, program: Program, palettes: Palettes) -> int:
    """Write the package, and return the bytes of its weights."""
    version = palettes.form.specification
    (path / WEIGHTS).parent.mkdir(parents=True)
    with (path / WEIGHTS).open("wb") as file:
        mil = _Exporter(program, palettes, BlobWriter(file)).export()
    model = CoreMLProtoExporter(program, mil, None, None, None, "mlprogram", None, version)
    (path / SPECIFICATION).write_bytes(model.export(version).SerializeToString(deterministic=True))
    items = {
        "CoreML Model Specification": Path(SPECIFICATION),
        "CoreML Model Weights": Path(WEIGHTS).parent,
    }
    entries = {
        str(uuid.uuid5(uuid.NAMESPACE_URL, item.as_posix())): {
            "author": item.parent.name,
            "description": description,
            "name": item.name,
            "path": item.relative_to("Data").as_posix(),
        }
        for description, item in items.items()
    }
    manifest = {
        "fileFormatVersion": "1.0.0",
        "itemInfoEntries": entries,
        "rootModelIdentifier": next(iter(entries)),
    }
    (path / "Manifest.json").write_bytes(json.dumps(manifest, indent=4).encode())
    return (path / WEIGHTS).stat().st_size


def describe(path: Path, program: Program, name: str) -> dict[str, Any]:
    """How to call one function, for the bundle's manifest."""

    def tensors(variables: list[Var]) -> dict[str, Any]:
        return {
            var.name: {
                "type": np.dtype(types.nptype_from_builtin(var.dtype)).name,
                "shape": [int(size) for size in var.shape],
            }
            for var in variables
        }

    function = program.functions[name]
    inputs = function.inputs.values()
    return {
        "package": path.name,
        "function": name if program.export_as_multifunction else None,
        "inputs": tensors([var for var in inputs if not types.is_state(var.sym_type)]),
        "states": tensors([var for var in inputs if types.is_state(var.sym_type)]),
        "outputs": tensors(function.outputs),
    }

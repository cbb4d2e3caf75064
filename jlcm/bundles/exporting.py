"""Writing a bundle: the back end's files, the probes, and a manifest that apps can act on."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import nn

from jlcm.backends.contract import Backend, Exported, ExportOptions
from jlcm.backends.registry import installed_backend, settle_options
from jlcm.bundles.decoders import write_decoder
from jlcm.bundles.flat import Flat, module_probes
from jlcm.bundles.probes import PROBES
from jlcm.decoder.language_model import LanguageModel
from jlcm.errors import InputError, cause_of, warn
from jlcm.storage.atomic import require_space, staged_folder
from jlcm.storage.folder import MODULE, record_of, tensor_bytes_of
from jlcm.storage.manifest import BUNDLE, write_manifest


def export_bundle(
    model: nn.Module, target: str, output: Path, options: ExportOptions, example: Any = None
) -> None:
    record = record_of(model)
    backend = installed_backend(target)
    config = model.config if isinstance(model, LanguageModel) else None
    options = settle_options(backend, config, options)
    if config is None and example is None:
        raise InputError("this module needs example_inputs to be exported; pass one call's inputs")
    source_bytes = tensor_bytes_of(model)
    require_space(output, source_bytes)
    with staged_folder(output) as folder:
        assets = getattr(model, "jlcm_assets", {})
        for name, content in assets.items():
            (folder / name).write_bytes(content)
        if isinstance(model, LanguageModel):
            exported, section = write_decoder(model, backend, folder, options)
        else:
            exported, section = _write_module(Flat(model, example), backend, folder, options)
        body = {
            "name": record.name,
            "target": target,
            "alpha": record.alpha,
            "source": {"weight_bytes": source_bytes, "fingerprint": record.fingerprint},
            "options": asdict(options),
            "assets": sorted(assets),
            **section,
            **asdict(exported),
        }
        write_manifest(folder, BUNDLE, body)
    for note in exported.notes:
        warn(note)


def _write_module(
    flat: Flat, backend: Backend, folder: Path, options: ExportOptions
) -> tuple[Exported, dict[str, Any]]:
    if flat.module.training:
        raise InputError("the module is in training mode; call .eval() on it before exporting")
    module_probes(flat, flat.example).save(folder / PROBES)
    try:
        with torch.no_grad():
            program = torch.export.export(flat, tuple(flat.example))
    except Exception as error:
        cause = cause_of(error)
        raise InputError(f"torch.export refuses the module ({cause}); make it traceable") from error
    exported = backend.export_module(program, flat.names, folder, options)
    return exported, {"kind": MODULE, "inputs": flat.names, "call": flat.call()}

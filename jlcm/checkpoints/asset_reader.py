"""A checkpoint's config and tokenizer, brought to the one clean form that assets.py reads.

transformers does not always tokenize as a checkpoint's `tokenizer.json` says: it rebuilds the
pipeline from other files and from the architecture. So it loads the tokenizer once, here, and
what it built is what is kept.
"""

import json
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from jlcm.assets import (
    CHAT_TEMPLATE,
    CONFIG,
    GENERATION_CONFIG,
    TOKENIZER,
    TOKENIZER_CONFIG,
    parse_config,
    stop_ids,
)
from jlcm.checkpoints import hub
from jlcm.checkpoints.files import MAX_CONFIG_BYTES, MAX_TOKENIZER_BYTES, TOKENIZER_FILES, names_in
from jlcm.checkpoints.gguf_header import Header
from jlcm.checkpoints.source import has_tokenizer
from jlcm.errors import InputError, warn
from jlcm.text import read_bytes, read_object, read_text
from jlcm.tokenizing.templates import default_template

_PATH_KEY = re.compile(r"_.*|.*(_path|_file|_dir)|auto_map")
_PATH_VALUE = re.compile(r"(~|\.{1,2}|[A-Za-z]:)?[/\\].+")
_SUPERSEDED = ("tokenizer.model", "vocab.json", "merges.txt")  # By tokenizer.json.
# llama.cpp starts these vocabularies with BOS unless the file says otherwise.
_GGUF_ADDS_BOS = ("llama3", "llama-v3", "llama-bpe", "tekken")


def folder_assets(folder: Path, raw: dict[str, Any]) -> dict[str, bytes]:
    path = folder / GENERATION_CONFIG
    generation = read_object(path, MAX_CONFIG_BYTES) if path.exists() else None
    return _assets(raw, generation, _folder_tokenizer(folder, raw))


def gguf_assets(header: Header, raw: dict[str, Any]) -> dict[str, bytes]:
    tokenizer = None
    if header.vocabulary_size:
        adds_bos = header.metadata.get("tokenizer.ggml.pre") in _GGUF_ADDS_BOS
        tokenizer = _load(
            header.path,
            "PreTrainedTokenizerFast",
            header.path.parent,
            gguf_file=header.path.name,
            add_bos_token=header.metadata.get("tokenizer.ggml.add_bos_token", adds_bos),
        )
    return _assets(raw, None, tokenizer)


def model_assets(model: Any, raw: dict[str, Any]) -> dict[str, bytes]:
    """For a transformers model in memory, whose tokenizer is wherever it was loaded from."""
    origin, folder = str(model.config.name_or_path or ""), None
    if origin:
        folder = Path(origin) if Path(origin).is_dir() else hub.cached(origin)
    settings = getattr(model, "generation_config", None)
    generation = json.loads(settings.to_json_string()) if settings else None
    return _assets(raw, generation, _folder_tokenizer(folder, raw) if folder else None)


def _assets(
    raw: dict[str, Any], generation: dict[str, Any] | None, tokenizer: Any
) -> dict[str, bytes]:
    assets = {CONFIG: _dump(_without_paths(raw))}
    if generation is None:
        generation = {key: raw.get(key) for key in ("bos_token_id", "eos_token_id")}
    assets[GENERATION_CONFIG] = _dump(_without_paths(generation))
    stop_ids(assets)  # Refuses bad ids now, and not after the work.
    if tokenizer is None:
        return assets
    if tokenizer.vocab_size > (rows := parse_config(assets).vocab_size):
        raise InputError(
            f"the tokenizer has {tokenizer.vocab_size:,} entries, but the model only {rows:,}; "
            "use the tokenizer that belongs to these weights"
        )
    return assets | _tokenizer_assets(tokenizer)


def _dump(value: dict[str, Any]) -> bytes:
    return (json.dumps(value, indent=2, default=str) + "\n").encode()


def _without_paths(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_paths(value) if isinstance(value, dict) else value
        for key, value in sorted(settings.items(), key=lambda item: str(item[0]))
        if not _PATH_KEY.fullmatch(str(key))
        if not (isinstance(value, str) and _PATH_VALUE.fullmatch(value))
    }


def _folder_tokenizer(folder: Path, raw: dict[str, Any]) -> Any:
    if not has_tokenizer(folder):
        return None
    with TemporaryDirectory() as scratch:
        # transformers sees clean copies of the files that it needs, and none of the code.
        clean = Path(scratch)
        (clean / CONFIG).write_bytes(_dump({"model_type": raw["model_type"]}))
        names = [name for name in TOKENIZER_FILES if name in names_in(folder)]
        for name in names:
            if TOKENIZER not in names or name not in _SUPERSEDED:
                (clean / name).write_bytes(_clean_copy(folder / name))
        return _load(folder, "AutoTokenizer", clean, trust_remote_code=False)


def _clean_copy(path: Path) -> bytes:
    if path.suffix == ".model":
        return read_bytes(path, MAX_TOKENIZER_BYTES)
    if path.suffix != ".json":
        blank = not read_bytes(path, MAX_TOKENIZER_BYTES).strip()
        return b"" if blank else read_text(path, MAX_TOKENIZER_BYTES).encode()
    settings = read_object(path, MAX_TOKENIZER_BYTES)
    if path.name == TOKENIZER_CONFIG:
        if settings.get("auto_map"):
            warn(f"{path} names its own code, which is not run; using transformers' tokenizer")
        settings = {key: value for key, value in settings.items() if not _PATH_KEY.fullmatch(key)}
    return json.dumps(settings).encode()


def _load(source: Path, loader: str, folder: Path, **options: Any) -> Any:
    import transformers  # Seconds that a checkpoint with no tokenizer need not spend.

    try:
        tokenizer = getattr(transformers, loader).from_pretrained(
            folder, local_files_only=True, **options
        )
        if tokenizer.backend_tokenizer.get_vocab_size(with_added_tokens=False) <= 3:
            raise ValueError("it has no vocabulary")
    except Exception as error:  # The tokenizers library raises nothing narrower.
        cause = " ".join(str(error).replace(str(folder), str(source)).split())[:200]
        raise InputError(
            f"the tokenizer of {source} cannot be read ({cause}); download its files again"
        ) from error
    return tokenizer


def _tokenizer_assets(tokenizer: Any) -> dict[str, bytes]:
    backend = tokenizer.backend_tokenizer
    backend.no_truncation()
    backend.no_padding()
    bare, full = (backend.encode("a", add_special_tokens=x).ids for x in (False, True))
    settings = {name: str(token) for name, token in tokenizer.special_tokens_map.items()} | {
        # This class takes tokenizer.json as it stands.
        "tokenizer_class": "PreTrainedTokenizerFast",
        # onnxruntime-genai reads these two, and not the post-processor.
        "add_bos_token": full[: len(bare)] != bare,
        "add_eos_token": full[len(full) - len(bare) :] != bare,
        "clean_up_tokenization_spaces": False,
        "split_special_tokens": bool(tokenizer.split_special_tokens),
    }
    assets = {TOKENIZER: _compact(backend.to_str()), TOKENIZER_CONFIG: _dump(settings)}
    if template := default_template(tokenizer.chat_template):
        assets[CHAT_TEMPLATE] = template.encode()
    return assets


def _compact(serialized: str) -> bytes:
    """With each merge as "a b" and not ["a", "b"], which halves the memory of loading it."""
    tokenizer = json.loads(serialized)
    merges = [" ".join(pair) for pair in tokenizer["model"].get("merges", ())]
    # In that spelling, a space would be ambiguous and "#version" starts a comment.
    if merges and all(x.count(" ") == 1 and not x.startswith("#version") for x in merges):
        tokenizer["model"]["merges"] = merges
    return json.dumps(tokenizer, ensure_ascii=False, separators=(",", ":")).encode()

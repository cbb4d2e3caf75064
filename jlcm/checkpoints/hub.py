"""Downloading from the Hugging Face Hub, only the files that will be read.

huggingface_hub is imported inside each function, since a local model must not wait for it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jlcm.assets import CONFIG, GENERATION_CONFIG
from jlcm.checkpoints.files import (
    ADAPTER_CONFIG,
    PREPROCESSOR,
    TOKENIZER_FILES,
    gguf_files,
    names_in,
    shard_names,
    weight_entries,
)
from jlcm.errors import InputError

_TIMEOUT_SECONDS = 10
_SMALL_FILES = (GENERATION_CONFIG, *TOKENIZER_FILES, PREPROCESSOR)


def cached(repo: str) -> Path | None:
    """The folder of a model that is in the local cache. Asks no server."""
    from huggingface_hub import try_to_load_from_cache

    try:
        config = try_to_load_from_cache(repo, CONFIG)
    except ValueError:
        return None
    return Path(config).parent if isinstance(config, str) else None


def download_config(repo: str) -> Path:
    """The model's folder in the cache, with at least its config in it."""
    from huggingface_hub import hf_hub_download

    try:
        names = _listing(repo)
    except InputError:
        if folder := cached(repo):
            return folder
        raise
    config = next((name for name in (CONFIG, ADAPTER_CONFIG) if name in names), None)
    if models := [] if weight_entries(names) else gguf_files(names):
        raise InputError(
            f"{repo} holds GGUF files; fetch one with `hf download {repo} {models[0]}`, "
            "and pass its path"
        )
    if config is None:
        raise InputError(f"{repo} has no {CONFIG}; name a model in the transformers format")
    with _explained(repo):
        return Path(hf_hub_download(repo, config)).parent


def download_weights(repo: str, folder: Path) -> None:
    """Complete the folder that `download_config` gave, at the same commit."""
    from huggingface_hub import hf_hub_download

    commit = folder.name
    try:
        names = _listing(repo, commit)
    except InputError:
        entries = weight_entries(names_in(folder))
        if entries and all((folder / name).exists() for name in shard_names(folder, entries)):
            return
        raise
    entries = weight_entries(names)
    if not entries:
        raise InputError(f"{repo} has no safetensors or pytorch_model.bin; name a model that has")
    small = [name for name in _SMALL_FILES if name in names]
    with _explained(repo):
        for name in small + entries:
            hf_hub_download(repo, name, revision=commit)
        for name in shard_names(folder, entries):
            hf_hub_download(repo, name, revision=commit)


def _listing(repo: str, commit: str | None = None) -> list[str]:
    from huggingface_hub import model_info

    with _explained(repo):
        files = model_info(repo, revision=commit, timeout=_TIMEOUT_SECONDS).siblings
    return [file.rfilename for file in files or ()]


@contextmanager
def _explained(repo: str) -> Iterator[None]:
    from huggingface_hub import errors

    try:
        yield
    except InputError:
        raise
    except errors.GatedRepoError as error:
        raise InputError(
            f"{repo} is gated; accept its terms on its Hub page, then run `hf auth login`"
        ) from error
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise InputError(
            f"{repo} is neither a local path nor a model on the Hub; check the name, "
            "or run `hf auth login` if it is private"
        ) from error
    except errors.OfflineModeIsEnabled as error:
        raise InputError(
            f"{repo} is neither a local path nor fully in the Hub cache, and HF_HUB_OFFLINE is "
            "set; check the name, or unset it"
        ) from error
    except Exception as error:  # The HTTP client, and so its errors, differ between versions.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(
            f"{repo} is not a local path, and could not be fetched from the Hub ({cause}); "
            "check the name, the connection and the disk"
        ) from error

"""Folders of photos, and the pixels that a classifier expects of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from PIL import Image, ImageOps
from torch import Tensor

from jlcm.assets import CONFIG, parse_json
from jlcm.checkpoints.files import PREPROCESSOR
from jlcm.errors import InputError, cause_of

_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".bmp", ".tif", ".tiff")
_USUAL_SIZE = 224
_BATCH = 8

Preprocess = Callable[[Image.Image], Tensor]


def find_images(folder: Path) -> list[Path]:
    """Every image under `folder`, in the order of their paths. Hidden files are passed over."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give a folder of images")
    # rglob enters no link to a folder, and a class's folder is often one.
    found = sorted(
        path
        for top in (folder.glob("*"), *(child.rglob("*") for child in folder.iterdir()))
        for path in top
        if path.suffix.lower() in _SUFFIXES and path.is_file()
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    if not found:
        raise InputError(f"{folder} holds no image; give a folder of JPEG, PNG or WebP files")
    return found


def open_image(path: Path) -> Image.Image:
    """In RGB and upright, however the camera was held."""
    try:
        with Image.open(path) as image:
            return ImageOps.exif_transpose(image).convert("RGB")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be read as an image ({error}); remove it") from error


def preprocessor(assets: Mapping[str, bytes]) -> Preprocess:
    """transformers' own resizing and normalising, as the checkpoint's settings describe them."""
    if PREPROCESSOR not in assets:
        raise InputError(f"the model has no {PREPROCESSOR}; add it to the checkpoint")
    from transformers import AutoImageProcessor

    grey = parse_json(assets, CONFIG).get("num_channels") == 1
    with TemporaryDirectory() as scratch:  # It sees these two files, and none of the code.
        for name in (CONFIG, PREPROCESSOR):
            Path(scratch, name).write_bytes(assets[name])
        try:
            processor = AutoImageProcessor.from_pretrained(
                scratch, backend="pil", local_files_only=True, trust_remote_code=False
            )
        except Exception as error:  # transformers raises every kind.
            cause = cause_of(error)
            raise InputError(f"{PREPROCESSOR} cannot be used ({cause}); mend it") from error

    def preprocess(image: Image.Image) -> Tensor:
        pixels = processor(image.convert("L") if grey else image, return_tensors="pt")
        return pixels["pixel_values"][0].float()

    return preprocess


def pixel_shape(assets: Mapping[str, bytes]) -> tuple[int, ...]:
    """[channels, height, width] of what the classifier reads."""
    config = parse_json(assets, CONFIG)
    size = config.get("image_size") or _USUAL_SIZE
    height, width = (size, size) if isinstance(size, int) else size
    if PREPROCESSOR in assets:
        return tuple(preprocessor(assets)(Image.new("RGB", (width, height))).shape)
    return (config.get("num_channels", 3), height, width)


def image_batches(paths: Iterable[Path], preprocess: Preprocess) -> Iterator[Tensor]:
    """Pixels [batch, channels, height, width], read only as they are asked for."""
    batch: list[Tensor] = []
    for path in paths:
        pixels = preprocess(open_image(path))
        if batch and (len(batch) == _BATCH or pixels.shape != batch[0].shape):
            yield torch.stack(batch)
            batch = []
        batch.append(pixels)
    if batch:
        yield torch.stack(batch)

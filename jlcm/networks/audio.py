"""Recordings, and the samples or features that a model expects of them."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from jlcm.errors import InputError, cause_of
from jlcm.networks.folders import find_files
from jlcm.networks.processors import Inputs, load_preprocessor

_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aiff", ".aif")
_CLIP_SECONDS = 10  # Attention's cost grows with the square of this.
_SHORTEST_SECONDS = 0.2


def find_recordings(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    return find_files(path, _SUFFIXES, "recording", "WAV, FLAC, Ogg or MP3")


def extractor(assets: Mapping[str, bytes]) -> tuple[Callable[[np.ndarray], Inputs], int]:
    """The checkpoint's own function from one clip to a batch of one, and its sampling rate."""
    own = load_preprocessor(assets, "AutoFeatureExtractor")
    rate = own.sampling_rate
    return lambda clip: dict(own(clip, sampling_rate=rate, return_tensors="pt")), rate


def clips_of(path: Path, rate: int) -> Iterator[np.ndarray]:
    """The recording in pieces, as float32 in one channel at `rate` samples a second."""
    import soundfile
    from scipy.signal import resample_poly

    try:
        with path.open("rb") as file, soundfile.SoundFile(file) as sound:
            own = sound.samplerate
            while len(block := sound.read(_CLIP_SECONDS * own, "float32", always_2d=True)):
                if len(block) >= _SHORTEST_SECONDS * own:
                    yield resample_poly(block.mean(1), rate, own)
    except (OSError, soundfile.SoundFileError) as error:
        cause = getattr(error, "error_string", None) or cause_of(error)
        raise InputError(f"{path} cannot be read as audio ({cause}); remove it") from error

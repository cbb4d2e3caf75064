"""How a compression is to be done, whatever its size. Needs no torch."""

from dataclasses import dataclass, field

from jlcm.compression.efforts import EFFORTS
from jlcm.compression.method import Method
from jlcm.errors import InputError

SEED = 12345  # The paper's.


@dataclass(frozen=True)
class Settings:
    effort: str = "normal"
    compute: str = "cpu"
    seed: int = SEED
    method: Method = field(default_factory=Method)

    def __post_init__(self) -> None:
        if self.effort not in EFFORTS:
            raise InputError(f"unknown effort {self.effort!r}; use {', '.join(EFFORTS)}")
        if not 0 <= self.seed < 1 << 63:
            raise InputError(f"the seed {self.seed} is out of range; use 0 to 2**63 - 1")


def is_data_free(calibration: object) -> bool:
    return isinstance(calibration, str) and calibration.lower() == "none"

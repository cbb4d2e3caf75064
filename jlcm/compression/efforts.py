"""What each `--effort` spends. Needs no torch."""

from dataclasses import dataclass, replace

HELD_OUT_SHARE = 8  # For this much data that is fitted, one part more only judges the result.
_MOST_HELD_OUT = 6144  # Tokens. More would judge no better.
_MOST_PASSES = 100
_DISTILLED = 24576  # Tokens, at twice the normal effort. A few thousand gain nothing.


@dataclass(frozen=True)
class Effort:
    """Tokens are a language model's. Any other module has batches, and counts them in bytes."""

    survey_tokens: int
    calibration_tokens: int
    rounds: int  # Of the alternating solver.
    distillation_tokens: int
    passes: int = 0  # Of a module's distillation, over its batches.
    live_bytes: int = 1 << 31  # Of a module's activations on all its batches. Two are run.
    mixes: bool = True  # Whether a language model also gets general text, beside the user's.
    distils_below: float = 16  # Bits a weight. Wider indices leave little to undo.

    def at(self, bits: float) -> "Effort":
        """For a language model of this width."""
        return self if bits < self.distils_below else replace(self, distillation_tokens=0)

    @property
    def tokens(self) -> int:
        """All the text that is fitted. The survey reads some of the calibration's."""
        return self.calibration_tokens + self.distillation_tokens

    @property
    def held_out_tokens(self) -> int:
        return min(self.calibration_tokens // HELD_OUT_SHARE, _MOST_HELD_OUT)


EFFORTS = {
    "fast": Effort(4096, 8192, rounds=1, distillation_tokens=0, mixes=False),
    "normal": Effort(
        4096, 24576, rounds=2, distillation_tokens=12288, passes=3, distils_below=2.75
    ),
    "best": Effort(
        12288, 49152, rounds=3, distillation_tokens=57344, passes=12, live_bytes=1 << 32
    ),
}


def _stretched(factor: float) -> Effort:
    """About so many times the normal effort."""
    usual, long = EFFORTS["normal"], factor > 1.5
    distilled = max(usual.distillation_tokens, round(_DISTILLED * (factor - 1)))
    return replace(
        usual,
        survey_tokens=round(usual.survey_tokens * max(1, factor) ** 0.45),
        calibration_tokens=round(usual.calibration_tokens * factor**0.55),
        rounds=usual.rounds + long,
        distillation_tokens=distilled * (factor >= 1),
        distils_below=16 if long else usual.distils_below,
        passes=min(_MOST_PASSES, round(usual.passes * factor)),
    )


# What `--minutes` chooses from. Each rung takes up to a tenth longer than the one before.
LADDER = (EFFORTS["fast"], *(_stretched(2 ** (step / 8)) for step in range(-8, 65)))

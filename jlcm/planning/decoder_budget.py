"""A language model's tensors as a `Budget`, from its config alone."""

from collections.abc import Collection, Mapping

from jlcm.backends.contract import Constraints
from jlcm.decoder import forward
from jlcm.decoder.config import EMBEDDING, DecoderConfig
from jlcm.palette.layout import MIX_WIDTH
from jlcm.planning.allocation import Budget, Matrix
from jlcm.storage.sizes import FILE_OVERHEAD, stored_bytes

# With no data, a rule of thumb for each role's loss per weight at equal relative error. It follows
# the order that the survey finds in SmolLM2-135M, with more for the layers that error feedback
# would have helped most.
_ROLE_SENSITIVITY = {
    "q_proj": 0.5,
    "k_proj": 1.5,
    "v_proj": 6.0,
    "o_proj": 1.5,
    "gate_proj": 0.8,
    "up_proj": 1.2,
    "down_proj": 1.5,
    "embed_tokens": 0.2,
    "lm_head": 4.0,
}


def input_sets(config: DecoderConfig) -> list[list[str]]:
    """Every matrix's layer, grouped by the input that it reads."""
    blocks = [names for layer in range(config.layers) for names in forward.shared_inputs(layer)]
    return [[EMBEDDING], *blocks] + ([] if config.tied else [[config.head]])


def decoder_budget(
    config: DecoderConfig,
    constraints: Constraints,
    skipped: Collection[str] = (),
    pinned: Mapping[str, int] | None = None,
) -> Budget:
    """`skipped` and `pinned` name weights that stay dense or have a set width."""
    dense, matrices = config.shapes(), []
    for layers in input_sets(config):
        names = [f"{layer}.weight" for layer in layers if f"{layer}.weight" not in skipped]
        for name in names:
            rows, columns = dense.pop(name)
            matrices.append(
                Matrix(
                    name,
                    rows,
                    columns,
                    column_scales=columns,
                    mix=columns >= MIX_WIDTH,
                    shares_scale=name != names[0],
                    pinned_bits=(pinned or {}).get(name),
                )
            )
    parameters = config.parameters
    fixed = FILE_OVERHEAD * len(config.parts())
    fixed += sum(stored_bytes(name, "float16", dense[name], 4 * parameters) for name in dense)
    return Budget(matrices, fixed, parameters, constraints)


def typical_sensitivity(config: DecoderConfig, budget: Budget) -> dict[str, float]:
    def role(name: str) -> str:
        return "lm_head" if name == f"{config.head}.weight" else name.split(".")[-2]

    return {m.name: _ROLE_SENSITIVITY[role(m.name)] * m.rows * m.columns for m in budget.matrices}

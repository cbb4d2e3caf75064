"""A language model's tensors as a `Budget`, from its config alone."""

from collections.abc import Collection, Mapping

from jlcm.backends.contract import Constraints
from jlcm.decoder.config import DecoderConfig
from jlcm.palette.layout import MIX_WIDTH
from jlcm.planning.allocation import Sensitivity
from jlcm.planning.budget import Budget, Matrix
from jlcm.storage.sizes import FILE_OVERHEAD, stored_bytes

# With no data, a rule of thumb for each role's loss per weight at equal relative error. It follows
# the order that the survey finds in SmolLM2-135M, with more for the layers that error feedback
# would have helped most. Positions and the controls of a recurrence are few, and felt everywhere.
_ROLE_SENSITIVITY = {
    "query": 0.5,
    "key": 1.5,
    "value": 6.0,
    "output": 1.5,
    "gate": 0.8,
    "up": 1.2,
    "down": 1.5,
    "control": 50.0,
    "table": 0.2,
    "positions": 50.0,
    "head": 4.0,
}


def _input_sets(config: DecoderConfig) -> list[list[str]]:
    """Every matrix's layer, grouped by the input that it reads."""
    tables = [[table.name] for table in config.tables()]
    return tables + [[linear.name for linear in group] for group in config.input_sets()]


def decoder_budget(
    config: DecoderConfig,
    constraints: Constraints,
    skipped: Collection[str] = (),
    pinned: Mapping[str, int] | None = None,
) -> Budget:
    """`skipped` and `pinned` name weights that stay dense or have a set width."""
    dense, matrices = config.shapes(), []
    for layers in _input_sets(config):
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
                    sparse=name in config.sparse_tables(),
                )
            )
    parameters = config.parameters
    fixed = FILE_OVERHEAD * len(config.parts())
    fixed += sum(stored_bytes(name, "float16", dense[name], 4 * parameters) for name in dense)
    return Budget(matrices, fixed, parameters, constraints)


def typical_sensitivity(config: DecoderConfig, budget: Budget) -> dict[str, Sensitivity]:
    roles: dict[str, str] = {x.name: x.role for x in config.linears.values()} | {
        config.head: "head"
    }
    if config.positions:
        roles[config.positions.name] = "positions"

    def role(name: str) -> str:
        return roles.get(name.removesuffix(".weight"), "table")

    return {m.name: _ROLE_SENSITIVITY[role(m.name)] * m.rows * m.columns for m in budget.matrices}

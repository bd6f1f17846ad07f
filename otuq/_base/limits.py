"""Sizes past which otuq refuses at once, rather than exhaust the machine. docs/limits.md lists them."""

from otuq._base.errors import InputError

BOOTSTRAP_RESAMPLES = 100_000
CALIBRATED_PARAMETERS = 50
CHAOS_DEGREE = 100
CHAOS_INPUTS = 1_000
CHAOS_TERMS = 5_000
EXACT_ATOMS = 5_000_000
EXACT_CONVOLUTIONS = 30
EXACT_MONOTONE_PIECES = 20_000
EXACT_TABLES = 500
FACTORIAL_EFFECTS = 4_095
FORMULA_LENGTH = 100_000
FORMULA_NESTING = 200
IMPRECISE_PARAMETERS = 40
JOINT_POINTS = 5_000
KEPT_VALUES = 200_000_000
KRIGED_EXPERIMENTS = 200
KRIGING_INPUTS = 200
KRIGING_RUNS = 5_000
LEARNING_RUNS = 1_000
MONOTONE_NEW_RUNS = 10_000
MONOTONE_TABLE_RUNS = 100_000
OBSERVATIONS = 100_000
OTHER_OUTPUT_VALUES = 10_000_000
PROJECTION_RUNS = 1_000_000
RETRIES = 100
RETURNED_VALUES = 1_000_000
SETTLED_INPUTS = 100
SETTLED_TABLE_RUNS = 20_000
SETTLED_VALUES = 1_000_000_000
SETTLED_WILKS_VALUES = 30_000_000
SMALLEST_COV = 0.001
STACK_ROWS = 10_000_000
STREAMED_VALUES = 100_000_000_000
SYSTEM_CUT_SETS = 200
SYSTEM_MODES = 50
TABLE_BYTES = 2_000_000_000
TABLE_COLUMNS = 100_000
TEMPLATE_BYTES = 500_000_000
STUDY_BYTES = 10_000_000
WILKS_RUNS = 10**15
WORKERS = 1_000


def at_most(name: str, count: int, limit: int) -> int:
    """`count`, which must not pass `limit`."""
    if count > limit:
        raise InputError(f"{name}={count:,} is past the limit of {limit:,}.")
    return count


def check_size(n: int, columns: int, limit: int = KEPT_VALUES) -> None:
    """Refuse `n` rows of `columns` values when they pass `limit`."""
    if n * columns > limit:
        raise InputError(
            f"{n:,} runs of {columns:,} columns are past the limit of {limit:,} values. "
            f"Take at most {limit // columns:,} runs."
        )

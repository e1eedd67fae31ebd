"""Sizes past which input is refused at once. Each is well above real use."""

from kpi.errors import InputError

FILE_BYTES = 2_000_000  # of a problem or config file
YAML_VALUES = 500_000  # with every alias written out
NESTING = 40  # of an expression, or of lists and mappings
EXPRESSION_LENGTH = 20_000
EXPONENT = 100
VARIABLES = 300  # states, controls or disturbances
COUPLED_RATES = 24  # under one mass matrix that varies, whose elimination grows as the cube
ARRAY_VALUES = 1_000_000
ARRAY_BYTES = 50_000_000
DEGREE = 40
BASIS_TERMS = 5_000
GRID_NODES = 1_000_000
GRID_SIDE = 2_000  # nodes along one state
LIFTED_VALUES = 100_000_000  # samples times terms: 800 MB
ITERATIONS = 100_000
INPUTS_ON_THEIR_WAY = 500  # over a delay
SWEEP_RUNS = 10_000
LEARNED_TERMS = 1_000  # candidates for each state's equation


def refuse_past(cap: int, size: float, what: str, mend: str) -> None:
    if size > cap:
        shown = f"{size:,.0f}" if size < 1e18 else f"{min(size, 1e300):.3g}"
        raise InputError(f"{what} is {shown}, and the limit is {cap:,}. {mend}")


def refuse_large_array(count: float) -> None:
    refuse_past(ARRAY_VALUES, count, "the number of entries in an array", "Use a smaller one.")

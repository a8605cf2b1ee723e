"""Sizes that are refused before anything large is allocated."""

from gplsiam.errors import GPLSIAMError

MAX_CHARACTERS = 100_000
MAX_DEPTH = 50
MAX_K = 1_000
MAX_GROUPS = 500
MAX_COEFFICIENTS = 5_000  # beside those of the one factor whose levels have the most
MAX_PER_LEVEL = 400  # with more, a level's coefficients count among those
MAX_ALL_COEFFICIENTS = 1_000_000
MAX_CELLS = 200_000_000  # all coefficients times the dense ones, which is 1.6 GB


def check_coefficients(count: float, largest: str) -> None:
    """Refuse a model with too many coefficients, naming the part that has the most."""
    if count > MAX_COEFFICIENTS:
        raise GPLSIAMError(
            f"The model would have more than the limit of {MAX_COEFFICIENTS:,} coefficients; most "
            f"come from {largest}. Use fewer terms or levels, or a smaller k."
        )


def check_cells(count: float, what: str, way_out: str, most: int = MAX_CELLS) -> None:
    """Refuse a table of more numbers than fit in memory."""
    if count > most:
        raise GPLSIAMError(
            f"{what} would hold {count:,.0f} numbers, and the limit is {most:,}. {way_out}"
        )

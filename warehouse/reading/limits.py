"""Limits far above real use, past which an input is refused at once."""

from jointlife.warehouse.errors import InputError

OLDEST_LIFETIME = 122  # the longest life on record
LARGEST_SUM = 1e15
MOST_COUPLES_A_ROW = 10**8
MOST_FAMILIES = 100_000  # their goodness of fit takes time by the square
MOST_COLUMNS = 1024
HEADER_WITHIN = 200  # lines
LONGEST_LINE = 2**20
SMALL_FILE = 64 * 2**20  # life tables and XML, which are read whole
LARGEST_WORKBOOK = 2**30  # expanded
LARGEST_PARQUET = 2**30  # for a portfolio; past it, the file may expand as any other may
MOST_CELLS = 30_000_000
MOST_EXPANSION = 200  # times, for compressed data past SMALL_FILE


def check_expansion(
    name: str, packed: int, expanded: int, largest: float = float("inf"), floor: int = SMALL_FILE
) -> None:
    if expanded > largest or expanded > max(floor, MOST_EXPANSION * packed):
        raise InputError(
            f"{name}: {packed:,} bytes expand to more than {expanded - 1:,}, which is past the "
            "limit; if the file is sound, save it as plain CSV"
        )

"""The largest inputs that are read. Sizes on disk are checked before anything is opened."""

from trustdro.errors import InputError

LIMITS = {
    "bytes of input": 20_000_000_000,
    "bytes of unpacked workbook": 1_000_000_000,
    "rows": 500_000_000,
    "rows after filtering": 100_000_000,
    "events x sources x regions": 100_000_000,
}


def check_size(place: object, amount: int, unit: str) -> None:
    if amount > LIMITS[unit]:
        raise InputError(
            f"{place}: {amount:,} {unit} is above the limit of {LIMITS[unit]:,}; give a part of the data"
        )

"""Checksums of what a saved table holds, whatever the format that it is in.

They are taken of values and not of the file's bytes, so that a table still verifies
after astropy has converted it or saved it again.
"""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from astropy.table import Table


def checksums_of(table: Table, names: Iterable[str]) -> dict[str, Any]:
    """Return the CRC-32 of a table's record, and of each of the columns `names`."""
    return {
        "record": zlib.crc32(table.meta["IGMTRANS"].encode()),
        "columns": {name: _of_column(np.asarray(table[name])) for name in names},
    }


def verify(table: Table, saved: dict[str, Any]) -> None:
    """Raise a ValueError unless `table` still has the checksums that were `saved`."""
    found = checksums_of(table, saved["columns"])
    if found["record"] != saved["record"]:
        raise ValueError("its header does not match its checksum")
    for name, checksum in saved["columns"].items():
        if found["columns"][name] != checksum:
            raise ValueError(f"its column {name} does not match its checksum")


def _of_column(values: np.ndarray) -> int:
    if values.dtype.kind in "SU":
        # Neither format keeps the blanks around a text.
        texts = (x if isinstance(x, bytes) else x.encode() for x in values.flat)
        return zlib.crc32(b"\0".join(text.strip() for text in texts))
    if values.dtype.kind == "f":
        # Text keeps neither the sign of a NaN nor its spare bits.
        plain = values.astype("<f8", order="C")
        plain[np.isnan(plain)] = np.nan
    else:
        plain = values.astype("<i8", order="C")
    return zlib.crc32(plain.reshape(-1).data)

"""Settings, and the check that enforces the size limits among them."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.config import ConfigItem, ConfigNamespace

from ._errors import LimitError, Remedy, worded


class _Item(ConfigItem):
    rootname = "igmtrans"


class _Folder(_Item):
    def set(self, value: Any) -> None:
        """Take a path in any form, or None for no folder."""
        if not isinstance(value, str | os.PathLike | None):
            raise TypeError(f"conf.{self.name} must be a path, not {value!r:.60}.")
        super().set("" if value is None else os.fspath(value))


class _Limit(_Item):
    # astropy validates a setting at every reading, which a fit would pay at each step.
    _value: int | None = None

    def __call__(self) -> int:
        """Return the limit."""
        if self._value is None:
            self._value = super().__call__()
        return self._value

    def reload(self) -> Any:
        """Read the limit from the configuration file again."""
        try:
            return super().reload()
        finally:
            self._value = None

    def set(self, value: Any) -> None:
        """Take a whole number in any form, such as ``1e9``."""
        if isinstance(value, np.integer | np.floating):
            value = value.item()
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        try:
            super().set(value)
        except TypeError:
            raise TypeError(
                f"conf.{self.name} must be a whole number, such as 1e9, not "
                f"{value!r:.60}."
            ) from None
        self._value = None


class Conf(ConfigNamespace):
    """Settings of igmtrans. Assign to one, or use ``conf.set_temp(name, value)``."""

    data_folder = _Folder(
        "", "Folder of the 2011 data set. If empty, $IGMTRANS_DATA is used."
    )
    data_url = _Item(
        "https://raw.githubusercontent.com/aamedinburgh/igmtransmission/"
        "578867cd6f6fb2057abd76dabb4b2b8a7b88eb4b/",
        "Base address from which files of the 2011 data set are downloaded.",
    )
    max_file_size = _Limit(
        256 * 2**20, "Largest filter, spectrum or absorber list to read, in bytes."
    )
    max_saved_size = _Limit(4 * 2**30, "Largest saved result to read, in bytes.")
    max_grid_size = _Limit(20_000_000, "Most points in one wavelength grid or table.")
    max_array_size = _Limit(500_000_000, "Most values in one result held in memory.")
    max_absorbers = _Limit(100_000_000, "Most absorbers to hold in memory at once.")


conf = Conf()


def check_limit(
    setting: str, amount: float, what: str, advice: str | Remedy, working: float = 0
) -> None:
    """Refuse an `amount` of `what` above the limit named `setting`.

    An array is also refused if it and so many `working` values cannot fit in memory.
    """
    limit = getattr(conf, setting)
    if not amount <= limit:
        size = f"{amount:,.0f}" if amount < 1e15 else f"{amount:.3g}"
        raise worded(
            LimitError,
            f"{size} {what} is past the limit of {limit:,}. ",
            advice,
            Remedy("raise_limit", f", or raise igmtrans.conf.{setting}"),
            ".",
        )
    # Eight bytes a value, and a quarter more for temporary arrays.
    needed = 10 * (amount + working)
    if (
        setting == "max_array_size"
        and needed > 2**28
        and needed > (free := _free_memory())
    ):
        raise worded(
            LimitError,
            f"That needs about {needed / 1e9:.1f} GB for its {what}, and this process "
            f"can have only {free / 1e9:.1f} GB more. ",
            advice,
            ".",
        )


def _free_memory() -> float:
    """Return how many more bytes this process may take, or infinity if unknown."""
    try:
        import resource

        pages = Path("/proc/self/statm").read_text().split()
    except (ImportError, OSError):  # it is not Linux
        return np.inf
    mapped, resident = (int(count) * resource.getpagesize() for count in pages[:2])
    free = np.inf
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, resident)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, limit - used)
    # A container's or a batch job's limit, in either version of control groups.
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(free, int(Path("/sys/fs/cgroup", name).read_text()) - resident)
    return max(free, 0)

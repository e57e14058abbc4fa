"""Settings, and the check that enforces the size limits among them."""

from astropy.config import ConfigItem, ConfigNamespace

from ._errors import LimitError, Remedy, worded


class _Item(ConfigItem):
    rootname = "igmtrans"


class Conf(ConfigNamespace):
    """Settings of igmtrans. Assign to one, or use ``conf.set_temp(name, value)``."""

    data_folder = _Item(
        "", "Folder of the 2011 data set. If empty, $IGMTRANS_DATA is used."
    )
    data_url = _Item(
        "https://raw.githubusercontent.com/aamedinburgh/igmtransmission/"
        "578867cd6f6fb2057abd76dabb4b2b8a7b88eb4b/",
        "Base address from which files of the 2011 data set are downloaded.",
    )
    max_file_size = _Item(
        256 * 2**20, "Largest filter, spectrum or absorber list to read, in bytes."
    )
    max_saved_size = _Item(4 * 2**30, "Largest saved result to read, in bytes.")
    max_grid_size = _Item(20_000_000, "Most points in one wavelength grid or table.")
    max_array_size = _Item(500_000_000, "Most values in one result held in memory.")
    max_absorbers = _Item(100_000_000, "Most absorbers to hold in memory at once.")


conf = Conf()


def check_limit(setting: str, amount: float, what: str, advice: str | Remedy) -> None:
    """Refuse an `amount` of `what` above the limit named `setting`."""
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

"""The filters that have names, and the table that describes them."""

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, Table

from ._datasets import bundled, original
from ._errors import DataNotFoundError
from ._filters import load_filter
from ._readers.files import stem


def list_filters(*, bundled_only: bool = False) -> list[str]:
    """Return the names that `load_filter` knows.

    Parameters
    ----------
    bundled_only : bool, optional
        Leave out the seven filters that need the 2011 data set, and the files that
        you have added to its ``filters`` folder.

    Returns
    -------
    list of str
        The names, sorted.
    """
    names = set(bundled.filters())
    if not bundled_only:
        names.update(original.UNBUNDLED)
        names.update(map(stem, original.added(original.FILTER_FOLDERS)))
    return sorted(names)


def filter_table() -> Table:
    """Describe every named filter. Wavelengths that would take a download are masked.

    ``min`` and ``max`` bound the response above 1% of its peak. ``includes`` lists
    which of the optics, detector and atmosphere a bundled curve has besides the filter.
    """
    rows, wavelengths = [], []
    for name in list_filters():
        description = original.UNBUNDLED.get(name, "Added to the data folder")
        source, includes, band = "the 2011 data set", "not known", None
        if name in bundled.filters():
            entry, band = bundled.filters()[name], load_filter(name)
            description, includes = entry["description"], entry["includes"]
        elif original.folder():
            try:
                band = load_filter(name)
            except DataNotFoundError:
                pass
            except (ValueError, OSError) as error:
                source = f"cannot be read as it is: {error}"
        if band is None:
            wavelengths.append([np.nan] * 3)
        else:
            source = band.meta["igmtrans"]["source"]
            grid, response = band.model.points[0], band.model.lookup_table
            inside = grid[response >= 0.01 * response.max()]
            wavelengths.append([band.pivot().value, inside[0], inside[-1]])
        rows.append((name, description, includes, source))
    table = Table(rows=rows, names=("name", "description", "includes", "source"))
    for name, values in zip(
        ("pivot", "min", "max"), np.transpose(wavelengths), strict=True
    ):
        table[name] = MaskedColumn(
            values, mask=np.isnan(values), unit=u.AA, format=".0f"
        )
    return table["name", "description", "includes", "pivot", "min", "max", "source"]

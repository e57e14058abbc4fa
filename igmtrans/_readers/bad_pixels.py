"""The pixels of a spectrum that its table marks as unusable."""

import numpy as np

from .cells import is_missing
from .raw_table import Column, RawTable, shown
from .reading import Reading

# Whole names, since SDSS's and_mask and or_mask also mark pixels that are usable.
MASK = r"((flux|pixel|pix|is)_?)?(mask|masked|bad|bad_?pix(el)?s?|dq|bpm)"
_VAGUE = r"((flux|pixel|pix|data)_?)?(flags?|qual|quality)"
_GOOD = r"(is_?)?(good|valid|gpm)(_?pix(el)?s?)?"
_WEIGHT = r"(flux_?)?(ivar|inv_?var|inverse_variance|weights?|wht)(_flux)?"
_ERROR = (
    r"(flux_?)?(err|error|unc|uncertainty|sigma|var|variance)|(e|err|error|sigma)_flux"
)
FLAGS = f"{MASK}|{_VAGUE}|{_GOOD}"

_TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
SENTINELS = (-99, -999, -9999, -99999)


def cell_text(cell: object) -> str:
    """Return a cell of a text or object column as text."""
    return cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)


def truth_values(cells: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return a flag column's `numbers`, with 1 and 0 for cells like True and False."""
    pairs = zip(map(cell_text, cells), numbers, strict=True)
    return np.array([_TRUTH.get(cell.strip().lower(), n) for cell, n in pairs], float)


def flags_of(table: RawTable, column: Column) -> np.ndarray:
    """Return a flag column as numbers, with NaN for an empty cell."""
    if column.cells is not None:
        values = truth_values(column.cells, column.values)
        unknown = np.flatnonzero(np.isnan(values))
        texts = ((int(row), str(column.cells[row])) for row in unknown)
    else:
        values = column.values
        texts = (text for text in [column.first_text] if text)
    for row, text in texts:
        if not is_missing(text) and text.lower() != "nan":
            raise table.error(
                f"column {shown(column.name)} marks bad pixels, but {shown(text)} is "
                "not a number, True or False. Correct it, or rename the column.",
                row,
            )
    return values


def _marked(reading: Reading, table: RawTable, column: Column) -> np.ndarray:
    """Return where a mask is not zero."""
    values = flags_of(table, column)
    if column.key == "dq" and table.matching("surf_bright"):
        # JWST's pipeline sets many bits, and only the lowest says "do not use".
        return np.where(np.isfinite(values), values, 0) % 2 == 1
    marked = np.abs(values) > 0
    advice = "If it marks the good ones, rename it 'good'."
    claim = f"column {shown(column.name)} is not zero, which marks a bad pixel, in"
    if marked.all():
        raise table.error(f"{claim} every row. {advice}")
    if marked.mean() > 0.5:
        reading.caution(f"{table.label}: {claim} {marked.mean():.0%} of rows. {advice}")
    return marked


def bad_pixels(reading: Reading, table: RawTable, x: Column, y: Column) -> np.ndarray:
    """Tell for each row whether its flux is missing or flagged."""

    def named(pattern: str) -> list[Column]:
        found = (table.columns[i] for i in table.matching(pattern))
        return [column for column in found if column is not x and column is not y]

    bad = np.isnan(y.values)
    if y.first_text and not is_missing(y.first_text[1]):  # a slip, not a gap
        table.require(
            np.arange(bad.size) != y.first_text[0], y, "a flux must be a number"
        )
    for column in named(MASK):
        bad |= _marked(reading, table, column)
    for column in named(_VAGUE):
        # Without a zero it is a grade or a remark, and has no one meaning.
        if (column.values == 0).any():
            bad |= _marked(reading, table, column)
    for column in named(_GOOD):
        bad |= flags_of(table, column) == 0
    # A model may fill these columns with zeros, which then mark nothing.
    for column in named(_WEIGHT):
        if (column.values > 0).any():
            bad |= ~(column.values > 0)
    for column in named(_ERROR):
        if ((column.values > 0) & (column.values < np.inf)).any():
            bad |= np.isinf(column.values) | (column.values < 0)
            bad |= (column.values == 0) & (y.values == 0)
    return bad


def sentinels(flux: np.ndarray) -> np.ndarray:
    """Tell which linear fluxes are a mark such as -999, far below all the others."""
    marks = np.isin(flux, SENTINELS)
    others = flux[~marks & np.isfinite(flux)]
    return marks & (flux < 10 * others.min(initial=0))


def gaps_in(grid: np.ndarray, bad: np.ndarray) -> list[list[float]]:
    """Return the steps of an ascending `grid` that bridge the `bad` wavelengths."""
    bad = bad[(bad > grid[0]) & (bad < grid[-1])]
    above = np.searchsorted(grid, bad)
    above = np.unique(above[grid[above] != bad])
    return np.column_stack([grid[above - 1], grid[above]]).tolist()

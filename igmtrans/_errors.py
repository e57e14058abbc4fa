"""The exceptions and the warning that are igmtrans's own."""

from astropy.utils.exceptions import AstropyUserWarning


class FileFormatError(ValueError):
    """A file cannot be read, or is ambiguous; the message says how to fix it."""


class DataNotFoundError(FileNotFoundError):
    """A file of the 2011 data set is neither in a local folder nor downloadable."""


class LimitError(ValueError):
    """A request is past one of the limits in `igmtrans.conf`."""


class IGMWarning(AstropyUserWarning):
    """A result was computed, but perhaps not from what you meant."""

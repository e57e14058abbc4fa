"""What the loaders of filters and spectra write into ``meta["igmtrans"]``."""

from copy import deepcopy
from types import SimpleNamespace
from typing import Any

from .._readers.curve_sources import read_curve_file
from .._readers.files import PathLike, stem
from .._readers.raw_table import RawTable
from .._readers.reading import Reading
from . import original
from .names import refuse_options
from .provenance import Provenance


def synphot_record(curve: Any, default_name: str) -> tuple[Provenance, dict[str, Any]]:
    """Return where a synphot object came from, and what else its record says."""
    meta = dict(curve.meta)
    rest = deepcopy(meta.get("igmtrans", {}))
    if rest:
        meta["igmtrans"] = {k: rest.pop(k) for k in Provenance._fields if k in rest}
    bare = SimpleNamespace(model=curve.model, meta=meta)
    return Provenance.of_synphot(bare, default_name), rest


def attach(curve: Any, origin: Provenance, rest: dict[str, Any]) -> Any:
    """Record a curve's `origin`, and the `rest`, on it; return the curve."""
    origin.attach(curve).meta["igmtrans"].update(rest)
    return curve


def read_path(
    reading: Reading, path: PathLike, holds: str
) -> tuple[RawTable, Provenance]:
    """Read a user's file."""
    return read_curve_file(reading, path, holds), Provenance.of_file(path)


def read_member(
    reading: Reading, member: str, holds: str
) -> tuple[RawTable, Provenance]:
    """Read a file of the 2011 data set, or one that a user added to its folder."""
    root = original.folder()
    if root is None or original.is_published(member):
        refuse_options("the 2011 data set", format=reading.options.get("format"))
        return original.load(member, hdu=reading.options.get("hdu"))
    table = read_curve_file(reading, root / member, holds)
    return table, Provenance(stem(member), original.origin(member))


def named_for_curve(origin: Provenance, reading: Reading) -> Provenance:
    """Add the curve that was picked to the name, so that one file's curves differ."""
    if "curve" not in reading.record:
        return origin
    return origin._replace(name=f"{origin.name}:{reading.record['curve']}")

"""FITS tables and images, Parquet and HDF5, which astropy, pyarrow and h5py read."""

import importlib
import io
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from .._arrays import unpack
from .._errors import Argument, FileFormatError, worded
from .._unit_text import parse_unit
from .astropy_tables import from_table, plain_meta, to_column
from .files import check_rows, is_fits
from .table import (
    DISTANCE_KEY,
    INSTRUMENT_KEY,
    REDSHIFT_KEY,
    Column,
    RawTable,
    cell_text,
    meta_key,
    parsing,
    shown,
)

_MOST_LISTED = 12  # tables, in one message
# The types of a FITS axis that may be wavelengths, frequencies or energies. The
# standard's are given to wcslib as they are, and the others as linear axes.
_STANDARD_AXIS = re.compile(r"(WAVE|AWAV|FREQ|ENER|WAVN)(-(LOG|GR[AI]|[FWAV]2[FWAV]))?")
_LINEAR_AXIS = re.compile(r"|LINEAR|(AIR|VAC\w*|LOG)?[-_ ]?(WAV\w*|LAM\w*)")
_VELOCITY_AXIS = re.compile(r"(VOPT|VRAD|VELO|ZOPT|BETA)(-\w{3})?")
_SCALE = re.compile(r"CDELT1|(CD|PC)(0?1_0?1|001001)")
# The other axes may describe the detector, and their keywords are often not valid.
_OTHER_AXES = re.compile(r"(CTYPE|CUNIT|CDELT)[2-9]|(CD|PC)(0?[2-9]_\d+|00[2-9]\d{3})")
# What an extension takes over from the primary header, as `meta_key` spells it.
_INHERITED = (
    f"{INSTRUMENT_KEY}|{REDSHIFT_KEY}|{DISTANCE_KEY}|airorvac|vacuum|sdqflags"
    "|detector|(detector|det|filter|trans|response)type"
)
_AXIS_NAMES = {"FREQ": "frequency", "ENER": "energy", "WAVN": "wavenumber"}


class Extension(NamedTuple):
    """One table or image of a FITS or HDF5 file, whose data are read on demand."""

    number: int
    name: str
    columns: list[str]  # in lower case; an image has none
    header: Any  # a FITS header, or an empty dict
    load: Callable[[], Any]  # returns an astropy Table, or an image's array
    shape: tuple[int, ...] = ()  # of an image, less leading axes of length 1

    def is_picked_by(self, hdu: int | str) -> bool:
        """Tell whether `hdu` is this extension's number or name."""
        return str(hdu).upper() in (str(self.number), self.name.upper())

    def read(self, label: str) -> RawTable:
        """Read a table's rows as numbers."""
        table = self.load()
        with parsing(label, "as a table"):
            return from_table(table, label)


def has_extensions(data: bytes) -> bool:
    """Tell whether a file is FITS or HDF5, in which ``hdu`` picks a table."""
    return is_fits(data) or data.startswith(b"\x89HDF\r\n\x1a\n")


def extensions_of(data: bytes, label: str) -> list[Extension]:
    """Return the tables and images of a FITS file, or the tables of an HDF5 file."""
    return (_fits_extensions if is_fits(data) else _hdf5_tables)(data, label)


def listing(extensions: Sequence[Extension]) -> str:
    """List the numbers and names of extensions for a message."""
    text = ", ".join(f"{x.number} {shown(x.name)}" for x in extensions[:_MOST_LISTED])
    if len(extensions) <= _MOST_LISTED:
        return text
    more = len(extensions) - _MOST_LISTED
    return f"{text} and {more:,} more, up to number {extensions[-1].number}"


def pick_table(
    extensions: Sequence[Extension], label: str, hdu: int | str | None
) -> Extension:
    """Return the only table among the `extensions`, or the one that `hdu` picks."""
    tables = [extension for extension in extensions if extension.columns]
    if not tables:
        raise FileFormatError(f"{label} holds no table with columns of one length.")
    chosen = [table for table in tables if hdu is None or table.is_picked_by(hdu)]
    if len(chosen) != 1:
        cause = f"{label} has tables {listing(tables)}. Pick one with "
        raise worded(FileFormatError, cause, Argument("hdu", ...), ".")
    return chosen[0]


# FITS


def _fits_extensions(data: bytes, label: str) -> list[Extension]:
    """Return the tables and images of a FITS file."""
    # astropy loops over these counts, which the standard keeps below 1000.
    if re.search(rb"(NAXIS  |TFIELDS) = {1,70}\+?0{0,70}[1-9]\d{3}", data):
        raise FileFormatError(f"{label} is not valid FITS: its header is damaged.")
    found = []
    with parsing(label, "FITS"):
        file = fits.open(io.BytesIO(data))  # in memory, so there is nothing to close
        for number, hdu in enumerate(file):
            if hdu.size < 0:  # astropy would go back and read it again for ever
                raise ValueError("an extension has a negative size")
            part = partial(Extension, number, hdu.name)
            if getattr(hdu, "is_image", False) and hdu.shape:
                shape = (*(n for n in hdu.shape[:-1] if n != 1), hdu.shape[-1])
                load = partial(_load_image, hdu, label)
                found.append(part([], hdu.header, load, shape))
            elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                fields = range(1, hdu.header["TFIELDS"] + 1)
                names = [str(hdu.header.get(f"TTYPE{n}", "")).lower() for n in fields]
                if names:
                    found.append(
                        part(names, hdu.header, partial(_load_table, hdu, label))
                    )
        primary = file[0].header
        keys = [key for key in primary if re.fullmatch(_INHERITED, meta_key(key))]
        for header in (extension.header for extension in found):
            for key in keys:
                if plain_meta({key: primary[key]}):
                    header.setdefault(key, primary[key])
    return found


def _load_table(hdu: Any, label: str) -> Table:
    """Read a FITS table, with NaN for a floating-point column's null value."""
    with parsing(label, "FITS"):
        check_rows(hdu.header["NAXIS2"], label)
        nulls, remarks = _mend_columns(hdu.header)
        table = Table.read(hdu, unit_parse_strict="silent")
        for number, column in enumerate(table.itercols(), 1):
            if number in nulls and column.dtype.kind == "f":
                column[column == column.dtype.type(nulls[number])] = np.nan
            column.info.description = column.info.description or remarks.get(number)
        return table


def _mend_columns(header: fits.Header) -> tuple[dict[int, float], dict[int, str]]:
    """Keep one column's slip from spoiling the table; return nulls and remarks."""
    names, nulls, remarks = set(), {}, {}
    for number in range(1, header["TFIELDS"] + 1):
        header.remove(f"TDISP{number}", ignore_missing=True, remove_all=True)
        name = header.get(f"TTYPE{number}")
        if not name or not isinstance(name, str) or name in names:
            header[f"TTYPE{number}"] = name = f"{name or 'col'}_{number}"
        names.add(name)
        if isinstance(null := header.get(f"TNULL{number}"), float):
            nulls[number] = null
        remark = header.get(f"TCOMM{number}") or header.comments[f"TTYPE{number}"]
        remarks[number] = str(remark)
    return nulls, remarks


def _load_image(hdu: Any, label: str) -> np.ndarray:
    """Read a FITS image as an array of shape (rows, pixels)."""
    with parsing(label, "FITS"):
        check_rows(hdu.shape[-1], label)
        if isinstance(hdu, fits.CompImageHDU):  # its file's size does not bound it
            check_rows(math.prod(hdu.shape), label)
        return hdu.data.reshape(-1, hdu.shape[-1])


def image_column(image: Extension, name: str, row: int) -> Column:
    """Return one row of an image as a column, in the unit that ``BUNIT`` states."""
    column = to_column(image.load()[row], name)
    column.unit = image.header.get("BUNIT") or None
    return column


def has_wavelength_axis(image: Extension) -> bool:
    """Tell whether the first FITS axis is spectral, and no IRAF ``multispec``."""
    header = image.header
    kind = str(header.get("CTYPE1", "")).upper()
    has_rest = any(map(header.get, ("RESTWAV", "RESTFRQ", "RESTFREQ")))
    kinds = [_STANDARD_AXIS, _LINEAR_AXIS, *([_VELOCITY_AXIS] if has_rest else [])]
    return (
        any(pattern.fullmatch(kind) for pattern in kinds)
        and "CRVAL1" in header
        and any(map(_SCALE.fullmatch, header))
        and header.get("DC-FLAG", 0) in (0, 1)  # IRAF's linear, and linear in log10
        and (len(image.shape) == 1 or (bool(kind) and header.get("DISPAXIS", 1) == 1))
    )


def wavelength_axis(image: Extension, row: int, label: str) -> Column:
    """Return the spectral coordinate along one row of an image, as wcslib gives it.

    It is in the unit that the header states, if it states one.
    """
    from astropy.wcs import Wcsprm  # slow to import, and seldom needed

    header = fits.Header([c for c in image.header.cards if not _OTHER_AXES.match(c[0])])
    kind = str(header.get("CTYPE1", "")).upper()
    is_log = header.get("DC-FLAG") == 1 or kind.startswith("LOG")
    iraf_unit = re.search(r"(?i)units=(\S+)", str(header.get("WAT1_001", "")))
    unit = header.pop("CUNIT1", None) or (iraf_unit and iraf_unit[1])
    is_velocity = _VELOCITY_AXIS.fullmatch(kind)
    is_standard = is_velocity or (_STANDARD_AXIS.fullmatch(kind) and not is_log)
    header["CTYPE1"] = kind if is_standard else ""
    for key in [key for key in header if re.fullmatch(r"(CR|CD|PC)[A-Z]*[\d_]+", key)]:
        header[key] = float(header[key])  # wcslib passes over a number written as text
    # Given the unit, wcslib goes through SI, which would round a linear axis.
    needs_unit = is_velocity or (is_standard and kind[5:] not in ("", "LOG"))
    own = parse_unit(unit) if needs_unit else None
    if own is not None:
        header["CUNIT1"] = own.to_string("fits")
    wcs = Wcsprm(header.tostring().encode(), relax=True)
    wcs.cdfix()
    if is_velocity:
        wcs.sptr("WAVE-???")
        own = unit = "m"
    check_rows(image.shape[-1], label)
    pixels = np.zeros((image.shape[-1], wcs.naxis))
    pixels[:, 0] = np.arange(len(pixels))
    pixels[:, 1 : header["NAXIS"]] = [
        row * (header[f"NAXIS{n + 1}"] > 1) for n in range(1, header["NAXIS"])
    ]
    values = wcs.p2s(pixels, 0)["world"][:, 0]
    if own is not None:
        values = wcs.cunit[0].to(own, values)
    name = "log_" * is_log + _AXIS_NAMES.get(kind[:4], "wavelength")
    return Column(values, name, unit, in_air=kind.startswith(("AWAV", "AIR")))


# Parquet and HDF5


def _optional(module: str, label: str, kind: str) -> ModuleType:
    """Import the package that reads a `kind` of file, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise FileFormatError(
            f"{label} is {kind}, which needs {package}: pip install {package}."
        ) from error


def is_parquet(data: bytes) -> bool:
    """Tell whether a file is Parquet, which begins and ends with the same mark."""
    return data.startswith(b"PAR1") and data.endswith(b"PAR1")


def read_parquet(data: bytes, label: str) -> RawTable:
    """Read a Parquet file, with any units that astropy saved in it."""
    parquet = _optional("pyarrow.parquet", label, "Parquet")
    with parsing(label, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        check_rows(file.metadata.num_rows, label)
        if b"table_meta_yaml" in (file.schema_arrow.metadata or {}):
            return from_table(Table.read(io.BytesIO(data), format="parquet"), label)
        # astropy's reader fails on missing text, which other programs often write.
        arrow = file.read()
        columns = [_from_arrow(column) for column in arrow.columns]
        return from_table(Table(columns, names=arrow.column_names, copy=False), label)


def _from_arrow(column: Any) -> np.ndarray:
    """Return a pyarrow column as an array, which is masked where it has nulls."""
    present = column.drop_null().to_numpy()
    if present.dtype == object and all(isinstance(cell, str) for cell in present):
        present = present.astype(str)
    if not column.null_count:
        return present
    values = np.ma.masked_array(np.zeros(len(column), present.dtype), mask=True)
    values[column.is_valid().to_numpy()] = present
    return values


def _hdf5_tables(data: bytes, label: str) -> list[Extension]:
    """Return the datasets of records, and the groups whose datasets are columns."""
    h5py = _optional("h5py", label, "HDF5")
    found: list[Extension] = []
    with parsing(label, "HDF5"):
        file = h5py.File(io.BytesIO(data))  # in memory, so there is nothing to close
        groups: dict[str, dict[str, Any]] = {}

        def visit(path: str, item: Any) -> None:
            if not isinstance(item, h5py.Dataset) or not item.shape:
                return
            if item.external or item.is_virtual:
                raise ValueError(f"the data of {path} are held in another file")
            group, _, name = path.rpartition("/")
            if item.dtype.names:
                names = [name.lower() for name in item.dtype.names]
                load = partial(_load_hdf5_records, item, label)
                found.append(Extension(len(found), path, names, {}, load))
            elif not name.endswith("__table_column_meta__"):  # astropy's own header
                groups.setdefault(group or "/", {})[name] = item

        file.visititems(visit)
        for path, datasets in groups.items():
            shapes = [dataset.shape for dataset in datasets.values()]
            if len({shape[0] for shape in shapes}) == min(map(len, shapes)) == 1:
                names = [name.lower() for name in datasets]
                load = partial(_load_hdf5_columns, datasets, label)
                found.append(Extension(len(found), path, names, {}, load))
    return found


def _load_hdf5_records(dataset: Any, label: str) -> Table:
    """Read a dataset of records, as astropy saves a table."""
    with parsing(label, "HDF5"):
        check_rows(dataset.size, label)
        return Table.read(dataset.file, path=dataset.name, format="hdf5")


def _load_hdf5_columns(datasets: dict[str, Any], label: str) -> Table:
    """Read a dataset for each column, as its attributes say to unpack it."""
    table = Table()
    with parsing(label, "HDF5"):
        for name, dataset in datasets.items():
            check_rows(dataset.size, label)
            if dataset.dtype.kind in "SO":
                table[name] = dataset.asstr()[:].astype(str)
                continue
            values, unit, mask, _ = unpack(dataset, name)
            table[name] = values if mask is None else MaskedColumn(values, mask=mask)
            table[name].unit = unit
            table[name].description = (
                cell_text(dataset.attrs.get("description", "")) or None
            )
    return table

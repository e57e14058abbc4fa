"""Read a folder of published measurements.

Each table is a CSV file with a heading, named KIND_PAPER.csv, such as
mean_becker2013.csv. README.rst, beside this file, lists the columns of each kind.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table, vstack

# The cosmology in which the mean free paths and absorption distances are stated.
COSMOLOGY = FlatLambdaCDM(70, 0.3)
# The redshift of the column densities, and the redshift interval of a stretch.
COLUMN_REDSHIFT, STRETCH = 2.5, 0.1
# Log column densities in cm^-2: Lyman-limit depths of 1 and 2, and damped systems.
LOG_THICK, LOG_LIMIT, LOG_DAMPED = 17.2, 17.5, 20.3

# The rest bin, in Å, to which stacked spectra are normalised.
STACK_REFERENCE = (920, 970)
# The quasars' own spectrum within a folder, and the error in its power of wavelength.
_TEMPLATE, _TILT = "unfitted/template_telfer2002.csv", 0.3
# The bluest rest wavelength in Å of each survey's fit to its stack at z. The other
# paths are compared with the model's own mean free path.
_BLUEST = {
    "DESI": lambda z: max(800, 3600 / (1 + z)),
    "SDSS_remeasured": lambda z: max(800, 3900 / (1 + z), 911.76 * (1 - 0.4 / (1 + z))),
    "Worseck2014": lambda z: 850,
}
# The folder ``continuum`` holds the same quasars as these papers' paths.
_SUPERSEDED = ["Prochaska2009", "OMeara2013", "Lusso2018", "Gao2025"]

Measurements = dict[str, Table]


def kirkman_depth(z: np.ndarray) -> np.ndarray:
    """Return the Ly-alpha depth below z = 1.6, from Kirkman et al. 2007."""
    return -np.log1p(-0.037 * ((1 + z) / 2) ** 1.01)


def distance_per_redshift(z: np.ndarray) -> np.ndarray:
    """Return dX/dz, for the absorption distance X."""
    return (1 + z) ** 2 * COSMOLOGY.inv_efunc(z)


def read_measurements(folder: Path) -> Measurements:
    """Return a table for each kind, with the data set's name and ``z`` in each row.

    All but the single stretches also get ``value``, ``up`` and ``down`` (its errors).
    """
    folder = Path(folder)
    readers = _READERS | {"spectra": partial(_spectra, template=folder / _TEMPLATE)}
    found: dict[str, list[Table]] = {kind: [] for kind in readers}
    for path in sorted([*folder.glob("*.csv"), *folder.glob("continuum/*.csv")]):
        kind = next((kind for kind in readers if path.stem.startswith(kind)), None)
        if kind is None:
            raise ValueError(f"The name of {path} must start with one of {[*found]}.")
        table = Table.read(path, format="ascii.csv")
        try:
            columns = readers[kind](table)
        except KeyError as missing:
            raise ValueError(f"{path} needs the column {missing}.") from None
        rows = Table({name: np.array(x, float) for name, x in columns.items()})
        named = [name for name in ("paper", "sample") if name in table.colnames]
        rows["set"] = np.array(table[named[0]]) if named else path.stem
        found[kind].append(rows)
    for kind, tables in found.items():
        if not tables:
            raise ValueError(f"{folder} has no table named {kind}*.csv.")
    return _sort_paths({kind: vstack(tables) for kind, tables in found.items()})


def _sort_paths(measurements: Measurements) -> Measurements:
    """Put the paths that need the observers' fit under ``paths``, with its range."""
    every = vstack([measurements["mean_free_path"], measurements["paths"]])
    every = every[~np.isin(every["set"], _SUPERSEDED)]
    is_fitted = np.isin(every["set"], [*_BLUEST])
    paths = every[is_fitted]
    if unknown := set(measurements["paths"]["set"]) - set(_BLUEST):
        raise ValueError(f"A path's sample must be in {[*_BLUEST]}, not {unknown}.")
    paths["bluest"] = [_BLUEST[name](z) for name, z in paths.iterrows("set", "z")]
    return measurements | {"mean_free_path": every[~is_fitted], "paths": paths}


def _with_errors(table: Table, name: str, error: str = "err") -> dict[str, np.ndarray]:
    """Return a column as ``value``, with its errors ``up`` and ``down``."""
    if error in table.colnames:
        return {"value": table[name], "up": table[error], "down": table[error]}
    up, down = table[f"{error}_up"], table[f"{error}_down"]
    return {"value": table[name], "up": up, "down": down}


def _mean(table: Table) -> dict[str, np.ndarray]:
    """Return the Ly-alpha effective optical depth, from either it or the mean flux."""
    if "tau" in table.colnames:
        return {"z": table["z"], **_with_errors(table, "tau", "tau_err")}
    flux, brighter, darker = _with_errors(table, "F", "F_err").values()
    errors = {"up": darker / flux, "down": brighter / flux}
    return {"z": table["z"], "value": -np.log(flux), **errors}


def _stretches(table: Table) -> dict[str, np.ndarray]:
    """Return the transmission of single stretches, and which are upper limits."""
    flux = np.exp(-table["tau"])
    return {"z": table["z_bin"], "flux": flux, "is_limit": table["is_lower_limit"]}


def _power(table: Table) -> dict[str, np.ndarray]:
    """Return the flux power in km/s, at wavenumbers in s/km."""
    if "err_stat" in table.colnames:
        table["err"] = np.hypot(table["err_stat"], table["err_syst"])
    return {"z": table["z"], "k": table["k"], **_with_errors(table, "P")}


def _free_path(table: Table) -> dict[str, np.ndarray]:
    """Return the mean free path in proper Mpc."""
    return {"z": table["z"], **_with_errors(table, "mfp")}


def _spectra(table: Table, template: Path) -> dict[str, np.ndarray]:
    """Return a stack over its template in rest bins, relative to the reference bin.

    The covariance of the values' logarithms is L Lᵀ, for the rows L of ``loadings``.
    It is that of the mean of the spectra, and of a tilt of the template.
    """
    names = [name for name in table.colnames if re.fullmatch(r"f\d+_\d+", name)]
    bins = [tuple(map(int, name[1:].split("_"))) for name in names]
    # A prism blurs the limit, and redder bins hold the quasars' own emission lines.
    bins = [*(each for each in bins if each[1] < 912), STACK_REFERENCE]
    flux = np.array([table[f"f{blue}_{red}"] for blue, red in bins])
    own = Table.read(template, format="ascii.csv")
    rest = np.linspace(*np.transpose(bins), 201)
    intrinsic = np.interp(rest, own["rest_A"], own["f_over_f1450"]).mean(axis=0)
    stack, n = flux.mean(axis=1), len(table)
    scatter = (flux / stack[:, None] - 1) / np.sqrt(n * (n - 1))
    loadings = np.column_stack([scatter, _TILT * np.log(rest.mean(axis=0))])
    loadings = loadings[:-1] - loadings[-1]
    value = (stack / intrinsic)[:-1] / (stack / intrinsic)[-1]
    error = value * np.linalg.norm(loadings, axis=1)
    return {
        "z": np.full(value.size, table["z"].mean()),
        "blue": rest[0, :-1],
        "red": rest[-1, :-1],
        "value": value,
        "up": error,
        "down": error,
        "loadings": loadings,
    }


def _limit_systems(table: Table) -> dict[str, np.ndarray]:
    """Return dN/dz of Lyman limit systems with an optical depth of 2 or more."""
    z = (table["z_lo"] + table["z_hi"]) / 2
    return {"z": z, **_with_errors(table, "dn_dz")}


def _damped_systems(table: Table) -> dict[str, np.ndarray]:
    """Return dN/dz of DLAs, from dN/dX."""
    z = np.array(table["z_lo"] + table["z_hi"]) / 2
    per_distance = _with_errors(table, "dn_dX").items()
    return {"z": z, **{name: x * distance_per_redshift(z) for name, x in per_distance}}


def _columns(table: Table) -> dict[str, np.ndarray]:
    """Return the column density distribution f(N, X) in cm^2, from its logarithm."""
    z = np.full(len(table), COLUMN_REDSHIFT)
    edges = {"low": table["logN_lo"], "high": table["logN_hi"]}
    log_value, up, down = _with_errors(table, "logf").values()
    # Over the value, these are errors in its natural logarithm.
    per_dex = np.log(10) * 10.0**log_value
    errors = {"up": up * per_dex, "down": down * per_dex}
    return {"z": z, **edges, "value": 10.0**log_value, **errors}


# A file is of the first kind that its name starts with.
_READERS = {
    "mean_free_path": _free_path,
    "paths": _free_path,
    "mean": _mean,
    "sightlines": _stretches,
    "power": _power,
    "lls": _limit_systems,
    "dla": _damped_systems,
    "columns": _columns,
}

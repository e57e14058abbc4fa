"""The reference: a page for each public name, and a table of them by topic."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import igmtrans

# What users do, and the public names for it. A module stands for all of its names.
TOPICS = {
    "Choose a model, and draw sightlines": """
        IGMTransmission list_presets Preset Sightline Sightlines""",
    "Load filters and spectra": """
        load_filter list_filters load_spectrum bpass starburst99 vega galaxy power_law
        quasar""",
    "Get magnitudes and colours": """
        Photometer CatalogPhotometer observe_catalog TemplateGrid Photometry""",
    "Find completeness and escape fractions": """
        selection_fraction Selection escape_fraction EscapeFraction""",
    "Add neutral gas, or a host's": """
        PatchyWing HostAbsorber DampingWing VoigtAbsorber AsadaCGM""",
    "Add a quasar's proximity zone": "ProximityZone",
    "Measure a model's forest": "flux_power optical_depth_distribution",
    "Observe through a spectrograph": "Spectrograph",
    "Fit spectra with astropy": "modeling",
    "Plot": "plot",
    "Assemble a model from its parts": """
        Calibrated2027 Calibrated2026 Helium BroadbandForest Inoue2014Resolved
        Inoue2008Resolved PowerLawForest PowerLaw Meiksin2006 InoueIwata2008
        FixedAbsorbers MeiksinForest MeiksinContinuum DiffuseIGM InoueForest
        InoueContinuum MadauForest MadauContinuum""",
    "Write a model of your own": """
        LLSDistribution ResolvedForest MeanTerm RandomTerm Absorbers""",
    "Handle errors and warnings": """
        IGMWarning FileFormatError LimitError DataNotFoundError""",
}
# The arguments with which each model's page plots it, and the source's redshift.
PLOTTED = {
    "AsadaCGM": ("", 8),
    "BroadbandForest": ("igm.Calibrated2027()", 3),
    "Calibrated2026": ("", 3),
    "Calibrated2027": ("", 3),
    "DampingWing": ("0.5, z_end=5.3", 8),
    "DiffuseIGM": ("", 3),
    "FixedAbsorbers": ("z=[2.2, 2.8], tau=[3, 1]", 3),
    "Helium": ("", 3),
    "HostAbsorber": ("21, scatter=0.7", 8),
    "Inoue2008Resolved": ("", 3),
    "Inoue2014Resolved": ("", 3),
    "InoueContinuum": ("", 3),
    "InoueForest": ("", 3),
    "InoueIwata2008": ("", 3),
    "MadauContinuum": ("", 3),
    "MadauForest": ("", 3),
    "Meiksin2006": ("", 3),
    "MeiksinContinuum": ("", 3),
    "MeiksinForest": ("", 3),
    "PatchyWing": ("0.5", 8),
    "PowerLawForest": ("[igm.PowerLaw(12, 21, 1.5, 7.6, 2)]", 3),
    "VoigtAbsorber": ("20.3", 3),
}
# Users are given these and never call them, so their arguments are not shown.
RESULTS = {"igmtrans.EscapeFraction", "igmtrans.Photometry", "igmtrans.Selection"}
# The source names these defaults with constants, which a user cannot look up.
DEFAULTS = {
    "CHUNK_SIZE": "1_000_000",
    "DEFAULT_MODEL": "'harrison2011'",
    "ONE_SIGMA": "0.6827",
    "WINDOW": "[880, 910] * u.AA",
}


def public_modules():
    """Return igmtrans, and each of its modules whose name has no underscore."""
    package = Path(igmtrans.__file__).parent
    names = [path.stem for path in package.glob("[a-z]*.py")]
    names += [path.parent.name for path in package.glob("[a-z]*/__init__.py")]
    return [igmtrans, *(import_module(f"igmtrans.{name}") for name in sorted(names))]


def public_objects():
    """Return every public class and function, by its full name."""
    found = {}
    for module in public_modules():
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                found[f"{module.__name__}.{name}"] = value
    return found


def member_names(cls):
    """Return a class's public members: igmtrans's, and other libraries'."""
    own, foreign = [], []
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), None)
        if name.startswith("_") or owner is None:
            continue
        if owner.__module__.partition(".")[0] == "igmtrans":
            own.append(name)
        else:
            foreign.append(name)
    return own, foreign


def plot_of(name):
    """Return the lines that plot the transmission of one model alone."""
    arguments, z = PLOTTED[name]
    part = f"igm.{name}({arguments})"
    code = ["import igmtrans as igm", "", f"part = {part}"]
    is_term = not issubclass(getattr(igmtrans, name), igmtrans.Absorbers)
    given = "None" if is_term else "part"
    extra = ", extra=[part]" if is_term else ""
    code.append(
        f"model = igm.IGMTransmission({given}, forest=None, diffuse=None{extra})"
    )
    # Only the red side of a damping wing is ever seen.
    rest = "1216, 1280" if z > 6 else "200, 550" if name == "Helium" else ""
    if rest:
        code[:0] = ["import astropy.units as u", "import numpy as np"]
        code.append(f"edges = np.linspace({rest}, 257) * (1 + {z}) * u.AA")
    edges = "edges=edges, " if rest else ""
    code.append(f"igm.plot.transmission(model, {z}, {edges}rng=1)")
    return [".. plot::", "", *(f"   {line}".rstrip() for line in code), ""]


def page(name, value):
    module, _, short = name.rpartition(".")
    title = name.removeprefix("igmtrans.")
    lines = [title, "=" * len(title), "", f".. currentmodule:: {module}", ""]
    if title in PLOTTED:
        lines += plot_of(title)
    if inspect.isfunction(value):
        lines.append(f".. autofunction:: {short}")
    elif issubclass(value, Exception):
        lines += [f".. autoexception:: {short}", "   :show-inheritance:"]
    else:
        signature = "()" if name in RESULTS else ""
        lines.append(f".. autoclass:: {short}{signature}")
        lines += ["   :members:", "   :inherited-members:"]
        _, foreign = member_names(value)
        if foreign:
            lines.append(f"   :exclude-members: {', '.join(foreign)}")
    return "\n".join(lines) + "\n"


def tables(objects):
    """Return a heading and a table of links for each topic."""
    lines = []
    for topic, listed in TOPICS.items():
        lines += [topic, "-" * len(topic), ""]
        names = [f"igmtrans.{name}" for name in listed.split()]
        if names[0] not in objects:
            lines += [f".. automodule:: {names[0]}", ""]
            names = [name for name in objects if name.startswith(f"{names[0]}.")]
        lines += [".. currentmodule:: igmtrans", "", ".. autosummary::"]
        lines += ["   :toctree: _generated/api", "   :nosignatures:", ""]
        lines += [f"   {name.removeprefix('igmtrans.')}" for name in names] + [""]
    return "\n".join(lines)


def spell_out_defaults(app, what, name, value, options, signature, returns):
    """Put values in place of a signature's constants. An unknown one is an error."""
    if signature:
        signature = re.sub(r"=([A-Z_]+)\b", lambda m: f"={DEFAULTS[m[1]]}", signature)
    return signature, returns


def write_pages(folder):
    pages = folder / "api"
    pages.mkdir(parents=True, exist_ok=True)
    for stale in pages.glob("*.rst"):
        stale.unlink()
    objects = public_objects()
    for name, value in objects.items():
        (pages / f"{name}.rst").write_text(page(name, value), encoding="utf-8")
    (folder / "api.rst").write_text(tables(objects), encoding="utf-8")

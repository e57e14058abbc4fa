import json
from functools import cache
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from escape_cases import SYSTEMS, WINDOWS

import igmtrans as igm

SAVED = Path(__file__).parents[1] / "promises" / "saved"
BANDS = {"u′": "lsst_u", "g": "lsst_g"}
F = np.linspace(0, 1, 41)


def dropout(m):
    return m["u′"] - m["g"] > 1


@cache
def one_spectrum():
    camera = igm.Photometer(igm.bpass(100 * u.Myr), BANDS)
    return igm.selection_fraction(camera, dropout, [2.9, 3.1, 3], 200, 1)


@cache
def templates():
    spectra = [igm.bpass(age * u.Myr) for age in (10, 100)]
    grid = igm.TemplateGrid(spectra, BANDS, cosmology=FlatLambdaCDM(70, 0.3))
    options = {"magnitudes": [24, 25.5], "band": "g", "depths": {"u′": 26, "g": 27}}
    return igm.selection_fraction(
        grid, dropout, [2.8, 3, 3.2], 200, 1, weights=[1, 2], **options
    )


def luminosities():
    grid = igm.TemplateGrid([igm.power_law(-2), igm.power_law(-1)], BANDS)
    options = {"absolute_magnitudes": [-21, -19], "weights": lambda z, m: [z, -m]}
    return igm.selection_fraction(grid, dropout, [2.8, 3], 50, 1, **options)


def escape(spectrum=0.5, **options):
    options |= WINDOWS | {"model": SYSTEMS, "rng": 1, "upper_limit": [False, True]}
    return igm.escape_fraction([0.1, 0.15], 0.05, [3, 3.2], spectrum, **options)


def with_a_prior():
    return escape(igm.bpass(10 * u.Myr), prior=lambda f: (f < 1.5) / (1 + f), maximum=2)


@cache
def population():
    return escape([0.4, 0.5], shared=False)


def stacks():
    return escape(stack=[1, 3], n=40_000)


def chosen():
    options = WINDOWS | {"model": "calibrated2026", "n": 2000, "rng": 1}
    options |= {"detected_above": [2, -np.inf], "intrinsic_scatter": [0, 0.1]}
    forest = [1173, 1213] * u.AA, [0.6, 0.7], 0.1
    return igm.escape_fraction([0.1, 0.05], 0.04, 3, 0.6, forest=forest, **options)


def numbers(result):
    if isinstance(result, igm.Selection):
        found = [result.z, result.counts, result.fraction, result.interval(0.9)]
        found.append(result.effective_volume(1 * u.deg**2).value)
        if "absolute_magnitude" in result.to_table().colnames:
            found.append(result.redshift_distribution(lambda m, z: 1e-3).value)
    else:
        found = [result.pdf(F), result.cdf(F), result.quantile(F), result.interval()]
        found.append(result.sampling_error)
    table = result.to_table()
    return [*found, *(table[name].value for name in table.colnames)]


@pytest.fixture(
    scope="module",
    params=[
        one_spectrum,
        templates,
        luminosities,
        escape,
        with_a_prior,
        population,
        stacks,
        chosen,
    ],
)
def result(request):
    return request.param()


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_everything_works_after_reading(result, tmp_path, suffix):
    path = tmp_path / f"result.{suffix}"
    result.write(path)
    with pytest.raises(FileExistsError):
        result.write(path)
    # What was read can itself be saved.
    type(result).read(path).write(path, overwrite=True)
    read = type(result).read(path)
    for ours, theirs in zip(numbers(read), numbers(result), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    assert read.meta == result.meta
    json.dumps(read.meta, allow_nan=False)
    assert (read.model, read.seed) == (result.model, 1)
    assert read.references == result.references
    assert (
        read._repr_html_().split("<table")[0] == result._repr_html_().split("<table")[0]
    )
    assert Table.read(path).colnames == result.to_table().colnames


def test_the_wrong_reader_names_the_right_one(tmp_path):
    one_spectrum().write(tmp_path / "cut.ecsv")
    with pytest.raises(igm.FileFormatError, match=r"Use Selection\.read"):
        igm.EscapeFraction.read(tmp_path / "cut.ecsv")


def test_an_edited_file_is_refused(tmp_path):
    path = tmp_path / "escape.ecsv"
    escape().write(path)
    path.write_text(path.read_text().replace("\n3.2 ", "\n3.3 "))
    with pytest.raises(igm.FileFormatError, match="edited"):
        igm.EscapeFraction.read(path)


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("selection-v1-spectrum", one_spectrum),
        ("selection-v1-templates", templates),
        ("escape-v1-shared", escape),
    ],
)
def test_released_files_open(name, make, suffix):
    """These files must open in every release, and are never remade."""
    fresh = make()
    saved = type(fresh).read(SAVED / f"{name}.{suffix}")
    for then, now in zip(numbers(saved), numbers(fresh), strict=True):
        np.testing.assert_allclose(then, now, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_a_released_population_opens(suffix):
    saved = igm.EscapeFraction.read(SAVED / f"escape-v1-population.{suffix}")
    assert saved.meta["shared"] is False
    # The sampler's numbers come from numpy, which may change them.
    np.testing.assert_allclose(saved.cdf(F), population().cdf(F), atol=0.03)

"""Every container gives up its values, mask, unit and labels in the same way."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDDataArray
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked

import igmtrans as igm
from igmtrans import _checks
from igmtrans._arrays import check_aligned, labels_of, same_unit, take, unit_of
from igmtrans._readers.repeats import Repeats

VALUES = np.arange(1.0, 7).reshape(3, 2)
MASK = VALUES == 4
HOLED = np.where(MASK, np.nan, VALUES)
need = pytest.importorskip


def masked():
    return np.ma.masked_array(VALUES.copy(), MASK)


def in_hdf5():
    file = need("h5py").File("memory", "w", driver="core", backing_store=False)
    file["flux"] = np.where(MASK, -32768, (VALUES - 1) * 4).astype("i2")
    file["flux"].attrs.update(
        units=np.bytes_("Jy"), scale_factor=[0.25], add_offset=1, _FillValue=-32768
    )
    return file["flux"]


def columns_in_two_units():
    units = [(1, "Jy"), (1e3, "mJy"), (1e6, "uJy")]
    return [
        MaskedColumn(row * factor, unit=unit)
        for row, (factor, unit) in zip(masked(), units, strict=True)
    ]


CONTAINERS = {
    "array": (VALUES.copy, None, False),
    "lists": (VALUES.tolist, None, False),
    "Quantity": (lambda: VALUES * u.Jy, u.Jy, False),
    "Column": (lambda: Column(VALUES, unit="Jy"), u.Jy, False),
    "masked": (masked, None, True),
    "masked rows": (lambda: list(masked()), None, True),
    "masked items": (lambda: [list(row) for row in masked()], None, True),
    "Masked": (lambda: Masked(VALUES * u.Jy, MASK), u.Jy, True),
    "masked Quantity": (lambda: np.ma.masked_array(VALUES * u.Jy, MASK), u.Jy, True),
    "MaskedColumns": (columns_in_two_units, u.Jy, True),
    "Dask": (lambda: need("dask.array").from_array(masked()), None, True),
    "DataFrame": (lambda: need("pandas").DataFrame(VALUES), None, False),
    "Float64": (lambda: need("pandas").DataFrame(HOLED, dtype="Float64"), None, True),
    "unyt": (lambda: need("unyt").unyt_array(VALUES, "Jy"), u.Jy, False),
    "xarray": (
        lambda: need("xarray").DataArray(VALUES, attrs={"unit": "Jy"}),
        u.Jy,
        False,
    ),
    "xarray of Dask": (
        lambda: need("xarray").DataArray(need("dask.array").from_array(VALUES)),
        None,
        False,
    ),
    "pint": (lambda: need("pint").Quantity(VALUES.copy(), "cm/s"), u.cm / u.s, False),
    "NDData": (lambda: NDDataArray(VALUES, unit="Jy", mask=MASK), u.Jy, True),
    "HDF5": (in_hdf5, u.Jy, True),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_keeps_its_mask_and_unit_whole_and_by_rows(kind):
    make, unit, is_masked = CONTAINERS[kind]
    given = make()
    assert unit_of(given) == unit
    for rows in (None, slice(1, 3)):
        found, part = take(given, "flux", rows), rows or slice(None)
        assert type(found.values) is np.ndarray
        assert found.unit == unit
        np.testing.assert_allclose(found.values, (HOLED if is_masked else VALUES)[part])
        assert np.array_equal(found.mask, MASK[part] if is_masked else None)
        found.values[:] = 0  # a copy, so the next reading is unchanged
    if is_masked:
        with pytest.raises(ValueError, match="x has masked values"):
            _checks.numbers(given, "x")
    elif unit:
        with pytest.raises(u.UnitsError, match="plain number, but has the unit"):
            _checks.numbers(given, "x")


def test_unyt_keeps_its_own_solar_luminosity():
    given = need("unyt").unyt_array([1e28], "erg/s/Hz").to("Lsun/Hz")
    values, unit, *_ = take(given, "flux")
    assert unit.to("erg/(s Hz)", values) == pytest.approx(1e28, rel=1e-12)
    assert same_unit(unit, u.Lsun / u.Hz)
    assert not same_unit(unit, u.W / u.Hz)


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([[1.0] * u.Jy, [1.0]], "one has Jy and another none"),
        ([[1.0], [1.0] * u.Jy], "one has none and another Jy"),
        ([1 * u.Jy, 1 * u.m], "one has Jy and another m"),
        ([[1, 2], [1]], "one shape"),
    ],
)
def test_a_list_of_unlike_items_is_refused(items, message):
    with pytest.raises((ValueError, u.UnitsError), match=message):
        take(items, "flux")


def test_wavelengths_are_a_copy():
    wave = [4000.0, 5000] * u.AA
    assert not np.shares_memory(_checks.wavelengths(wave), wave)
    assert _checks.wavelengths([1 * u.um, 5 * u.nm]) == pytest.approx([1e4, 50])


def test_labels_that_contradict_the_positions_are_refused():
    pd = need("pandas")

    def series(*index):
        return pd.Series(1.0, index=index)

    frame = pd.DataFrame(VALUES, index=[7, 2, 5])
    assert list(labels_of(frame)) == [7, 2, 5]
    for z in series(7, 2, 5), series(0, 1, 2), series("a", "b", "c"), np.ones(3):
        check_aligned(flux=frame, z=z)
    for z in series(2, 5, 7), series(2, 7, 9):
        with pytest.raises(ValueError, match=r"z.loc\[flux.index\]"):
            check_aligned(flux=frame, z=z)


@pytest.mark.parametrize("step", [1, -1])
def test_rows_of_flux_follow_the_rule_for_one_spectrum(step):
    wave = np.array([1000.0, 1100, 1100, 1200, 1200, 1200, 1300])[::step]
    flux = np.array(
        [[1, 1, 1.2, 1, 1.1, 1.2, 1], [0, 0, 1, 1, 1, 0, 0], [1, np.nan, 2, 1, 1, 1, 1]]
    )[:, ::step]
    repeats = Repeats(wave)
    probes = [1099.999999, 1100.000001, 1199.999999, 1200.000001]
    right = [[1.1, 1.1, 1.1, 1.1], [0, 1, 1, 0], [2, 2, 1, 1]]
    for row, merged, values in zip(flux, repeats.merge(flux), right, strict=True):
        alone = igm.load_spectrum((wave * u.AA, row), flux_unit="photlam")
        for found in np.interp(probes, repeats.wave, merged), alone(probes).value:
            assert found == pytest.approx(values, abs=1e-6)
    with pytest.warns(igm.IGMWarning, match="At 1100 Å: .* averaged"):
        repeats.merge(np.array([[1, 1, 9, 1, 1, 1, 1]])[:, ::step])

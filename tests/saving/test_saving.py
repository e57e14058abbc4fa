from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy import cosmology
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import WFPC2, Bump, assert_same, magnitudes
from numpy.testing import assert_allclose

import igmtrans as igm

SAVED = Path(__file__).parents[1] / "promises" / "saved"
GALAXY = igm.bpass(10 * u.Myr)
MODEL = igm.IGMTransmission()
CAMERA = igm.Photometer(GALAXY, WFPC2)
BLUE = ([2500, 3000] * u.AA, [1, 1])


@pytest.fixture(params=["ecsv", "fits"])
def path(request, tmp_path):
    return tmp_path / f"result.{request.param}"


@pytest.mark.parametrize(
    "lines",
    [
        MODEL.sample(1, 40, rng=1),
        MODEL.sample(0, 3, rng=np.random.default_rng(1)),
        MODEL.sample(3, 0),
        MODEL.sample([], rng=1),
        MODEL.sample(np.linspace(3, 0, 30), rng=1)[[29, 3, 3, 10]],
        igm.Sightlines.sample(igm.Meiksin2006(beta=1.001), 3, 5, rng=1),
        igm.Sightlines.sample(igm.Inoue2008Resolved(), [0, 0.1], rng=1),
        igm.Sightlines([igm.Sightline(3), igm.Sightline(2, [1, 1], [2, 0])]),
    ],
    ids=repr,
)
def test_sightlines_round_trip(lines, path):
    lines.write(path)
    again = igm.Sightlines.read(path)
    assert again == lines
    assert (again.seed, again.model, again.distribution, again.meta) == (
        lines.seed,
        lines.model,
        lines.distribution,
        lines.meta,
    )
    assert np.array_equal(again.indices, lines.indices)
    assert np.shape(again.z_source) == np.shape(lines.z_source)
    assert len(Table.read(path)) == np.maximum(lines.counts, 1).sum()


@pytest.mark.parametrize(
    "run",
    [
        lambda c: c.simulate(3, 200, rng=2**100),
        lambda c: c.simulate(3, 0),
        lambda c: c.simulate([3, 0, 3.5], rng=1),
        lambda c: c.observe(igm.Sightline(3, 2.9, 1e9)),
        lambda c: c.observe_mean([[2, 3], [4, 3.5]]),
        lambda c: c.observe_intrinsic(3),
    ],
)
def test_photometry_round_trips(run, path):
    bands = {'u\' & "g"': BLUE, "U": "sdss_u", "u": "cfht_u", "=1+1\n# λ": "sdss_r"}
    world = FlatLambdaCDM(70, 0.3, Ob0=0.05)
    model = igm.IGMTransmission(extra=[igm.DampingWing(0.3, 3.2, cosmology=world)])
    result = run(
        igm.Photometer(GALAXY, bands, model=model, system="Vega", cosmology=world)
    )
    result.write(path)
    assert_same(igm.Photometry.read(path), result)
    table = Table.read(path)
    assert table["mag_U"].unit == u.mag
    assert table.meta["SYSTEM"] == "Vega"
    assert np.array_equal(table["mag_u_2"], result.magnitude("u").value.ravel())


@settings(max_examples=25)
@given(
    st.lists(
        st.text(max_size=90) | st.text(" '&\\/", max_size=90),
        min_size=1,
        max_size=3,
        unique=True,
    )
)
def test_any_labels_stay_text(tmp_path_factory, labels):
    result = igm.Photometer(GALAXY, dict.fromkeys(labels, BLUE)).observe_intrinsic(3)
    for suffix in ("ecsv", "fits"):
        result.write(path := tmp_path_factory.mktemp("labels") / f"x.{suffix}")
        assert_same(igm.Photometry.read(path), result)


def test_a_saved_result_can_be_made_again(path):
    igm.Photometer(GALAXY, WFPC2, model="meiksin2006").simulate(3, 20).write(path)
    saved = igm.Photometry.read(path)
    camera = igm.Photometer(
        GALAXY, saved.bands, model=saved.model, cosmology=saved.meta["cosmology"]
    )
    assert_same(camera.simulate(saved.z, len(saved), saved.seed), saved)


def test_a_user_s_class_is_described_and_never_imported(path):
    igm.Sightlines.sample(Bump(), 3, 5, rng=1).write(path)
    again = igm.Sightlines.read(path)
    assert again.distribution is None
    assert again.meta["distribution"]["class"] == "independent.Bump"
    result = CAMERA.observe(again)
    assert result.model is None
    assert result.meta["model"]["parameters"]["absorbers"] == again.meta["distribution"]


def test_a_result_records_the_absorbers_that_were_drawn():
    result = CAMERA.observe(igm.Sightlines.sample(igm.InoueIwata2008(), 3, 9))
    camera = igm.Photometer(GALAXY, WFPC2, model=result.model)
    assert_same(camera.simulate(3, 9, result.seed), result)


def test_nothing_is_overwritten_unasked_or_half_written(path, monkeypatch):
    path.write_text("precious")
    for result in (MODEL.sample(3, 2), CAMERA.simulate(3, 2)):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            result.write(path)

        def fail(table, name, **options):
            if hasattr(name, "write"):  # ECSV goes to an open file
                name.write("half")
            else:
                Path(name).write_text("half")
            raise OSError("disk full")

        with monkeypatch.context() as patch:
            patch.setattr(Table, "write", fail)
            with pytest.raises(OSError, match="disk full"):
                result.write(path, overwrite=True)
    assert [file.read_text() for file in path.parent.iterdir()] == ["precious"]
    result.write(path, overwrite=True)
    assert len(igm.Photometry.read(path)) == 2


@pytest.mark.parametrize(
    "result", [MODEL.sample(3, 300, 1), CAMERA.simulate(3, 300, 1)], ids=repr
)
def test_a_file_cut_anywhere_is_refused(result, path):
    result.write(path)
    data = path.read_bytes()
    end = len(data.rstrip(b"\0"))
    for size in [
        *np.linspace(0, end - 9, 30).astype(int),
        data.rfind(b"\n", 0, end - 1) + 1,
    ]:
        path.write_bytes(data[:size])
        with pytest.raises(igm.FileFormatError, match=path.name):
            type(result).read(path)


def test_the_wrong_file_is_named_as_such(path):
    MODEL.sample(3, 2).write(path)
    with pytest.raises(igm.FileFormatError, match=r"Use Sightlines\.read"):
        igm.Photometry.read(path)
    with pytest.raises(ValueError, match="own source redshift"):
        igm.Sightlines.read(path, z=2)
    with igm.conf.set_temp("max_saved_size", 10), pytest.raises(igm.LimitError):
        igm.Sightlines.read(path)
    table = Table.read(path)
    table.meta["IGMFMT"] = 2
    table.write(path, overwrite=True)
    with pytest.raises(igm.FileFormatError, match=r"version 2.*Upgrade"):
        igm.Sightlines.read(path)
    Table({"z": [1.0]}).write(path, overwrite=True)
    with pytest.raises(igm.FileFormatError, match="not saved by"):
        igm.Sightlines.read(path)
    with pytest.raises(ValueError, match=r"\.ecsv or \.fits"):
        MODEL.sample(3, 2).write(path.with_suffix(".csv"))


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
class TestFormatVersion1:
    """The files in ``saved`` must open in every release, and are never remade."""

    def test_sightlines_and_their_seed(self, suffix):
        for name, z, n in (("systems", 2, 6), ("forest", [0.02, 0], None)):
            saved = igm.Sightlines.read(SAVED / f"v1-{name}.{suffix}")
            drawn = saved.model.sample(z, n, rng=saved.seed)
            assert 0 in saved.counts
            assert saved.counts.tolist() == drawn.counts.tolist()
            assert_allclose([saved.z, saved.tau], [drawn.z, drawn.tau], rtol=1e-9)

    def test_photometry(self, suffix):
        saved = igm.Photometry.read(SAVED / f"v1-photometry.{suffix}")
        assert (saved.bands, saved.system, saved.seed) == (("U′", "g"), "Vega", 1)
        assert np.isinf(saved.magnitude(0)).any()
        bands = {"U′": BLUE, "g": "sdss_g"}
        camera = igm.Photometer(GALAXY, bands, model=saved.model, system="Vega")
        assert_allclose(
            magnitudes(saved), magnitudes(camera.simulate(3, 6, 1)), atol=1e-3
        )


def test_a_run_folder_of_format_version_1():
    saved = igm.Photometry.read(SAVED / "v1-run")
    assert saved.z.tolist() == [3, 2.5, 3.5]
    expected = igm.Photometer(GALAXY, ["sdss_u"]).simulate(saved.z, rng=1)
    assert_allclose(magnitudes(saved), magnitudes(expected), atol=1e-3)


class Mine(FlatLambdaCDM):
    def efunc(self, z):
        return 1.1 * super().efunc(z)


def wing_photometer(world):
    model = igm.IGMTransmission(extra=[igm.DampingWing(0.3, 2.5, cosmology=world)])
    return igm.Photometer(GALAXY, ["sdss_g"], model=model, cosmology=world)


@pytest.mark.parametrize(
    "world",
    [
        cosmology.FlatwpwaCDM(70, 0.3, zp=0.5, Ob0=0.04),
        cosmology.wpwaCDM(70, 0.3, 0.6, wa=0.1, zp=1, Ob0=0.04, name="it's"),
        cosmology.w0wzCDM(70, 0.3, 0.7, Tcmb0=2.7, m_nu=[0, 0, 0.1], Ob0=0.04),
        cosmology.Planck18.clone(H0=70),
    ],
    ids=lambda world: type(world).__name__,
)
def test_any_of_astropy_s_cosmologies_reads_back(world, tmp_path):
    result = wing_photometer(world).observe_mean(3)
    result.write(path := tmp_path / "result.fits")
    saved = igm.Photometry.read(path)
    assert saved.model == result.model
    assert saved.model.extra[0].cosmology == world
    again = igm.Photometer(GALAXY, ["sdss_g"], cosmology=saved.meta["cosmology"])
    assert again.cosmology == world


def test_a_user_s_cosmology_stays_a_description(tmp_path):
    camera = wing_photometer(Mine(70, 0.3, Ob0=0.04))
    (path,) = camera.simulate_to(tmp_path, 3, 4, rng=1)
    saved = igm.Photometry.read(tmp_path)
    assert saved.model is None
    assert saved.meta == camera.simulate(3, 4, rng=1).meta
    with pytest.raises(TypeError, match="your own class, Mine"):
        igm.Photometer(GALAXY, ["sdss_g"], cosmology=saved.meta["cosmology"])

    # As release 0.1.0 saved it.
    table = Table.read(path)
    del table.meta["IGMSUMS"]
    assert ',"class":"Mine"' in table.meta["IGMTRANS"]
    table.meta["IGMTRANS"] = table.meta["IGMTRANS"].replace(',"class":"Mine"', "")
    table.write(path, overwrite=True)
    assert_same(igm.Photometry.read(tmp_path), saved)


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_saved_checksums_keep_their_meaning(suffix):
    file = SAVED / f"v1-checksums.{suffix}"
    assert "IGMSUMS" in Table.read(file).meta
    assert igm.Photometry.read(file).z.tolist() == [3, 2.5, 6]

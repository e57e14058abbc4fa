import json
import shutil
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from independent import assert_same, magnitudes
from numpy.testing import assert_allclose

import igmtrans as igm
from igmtrans._saving import files

FIRST_RELEASE = Path(__file__).parents[1] / "promises" / "saved" / "v1-run"
GALAXY = igm.bpass(10 * u.Myr)
CAMERA = igm.Photometer(GALAXY, ["sdss_u"])
Z = [3, 2.5, 3.5]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-2880],
        lambda data: data[:-3000] + bytes(3000),
        lambda data: data[:-2870] + b"?" + data[-2869:],
    ],
)
def test_a_damaged_part_is_made_again(damage, tmp_path):
    parts = CAMERA.simulate_to(tmp_path, 3, 500, rng=1, chunk_size=200)
    kept = parts[1].stat().st_ino
    parts[0].write_bytes(damage(parts[0].read_bytes()))
    with pytest.raises(igm.FileFormatError, match=r"part-000000.*Repeat the run"):
        igm.Photometry.read(tmp_path)
    CAMERA.simulate_to(tmp_path, 3, 500)
    assert parts[1].stat().st_ino == kept
    assert_same(igm.Photometry.read(tmp_path), CAMERA.simulate(3, 500, rng=1))


def test_a_sound_file_of_another_run_is_not_replaced(tmp_path):
    (part,) = CAMERA.simulate_to(tmp_path, 3, 5, rng=1)
    CAMERA.simulate(3, 5, rng=2).write(part, overwrite=True)
    with pytest.raises(igm.FileFormatError, match="not part of this run"):
        CAMERA.simulate_to(tmp_path, 3, 5)
    assert igm.Photometry.read(part).seed == 2


def test_a_damaged_plan_cannot_shorten_a_run(tmp_path):
    CAMERA.simulate_to(tmp_path, 3, 6, rng=1, chunk_size=2)
    plan = tmp_path / "run.json"
    plan.write_text(plan.read_text().replace('"n": 6', '"n": 4'))
    with pytest.raises(igm.FileFormatError, match=r"run\.json is damaged.*checksum"):
        igm.Photometry.read(tmp_path)


def test_the_plan_s_checksum_is_as_the_manual_says(tmp_path):
    CAMERA.simulate_to(tmp_path, 3, 1)
    plan = json.loads((tmp_path / "run.json").read_text())
    assert plan.pop("checksum") == zlib.crc32(json.dumps(plan, sort_keys=True).encode())


@pytest.fixture
def old_run(tmp_path):
    """The first release's run, less its last part, and worded otherwise."""
    folder = shutil.copytree(FIRST_RELEASE, tmp_path / "run")
    (folder / "part-000001.fits").unlink()

    def reworded(text):
        for old, new in (
            ("0.1.0", "0.0.9"),
            ("Doi et", "Doi and"),
            ("9a7601", "000000"),
        ):
            assert old in text
            text = text.replace(old, new)
        return text

    plan, part = folder / "run.json", folder / "part-000000.fits"
    plan.write_text(reworded(plan.read_text()))
    table = Table.read(part)
    table.meta["IGMTRANS"] = reworded(table.meta["IGMTRANS"])
    table.write(part, overwrite=True)
    return folder


def test_another_release_s_run_is_resumed(old_run):
    first = (old_run / "part-000000.fits").read_bytes()
    parts = CAMERA.simulate_to(old_run, Z)
    assert parts[0].read_bytes() == first
    found, expected = map(igm.Photometry.read, (old_run, FIRST_RELEASE))
    assert_allclose(magnitudes(found), magnitudes(expected), atol=1e-3)


def test_another_release_s_run_still_refuses_other_curves(old_run):
    brighter = CAMERA.normalized(
        CAMERA.observe_intrinsic(3).magnitude(0) - 0.01 * u.mag, "sdss_u", 3
    )
    with pytest.raises(FileExistsError, match="no longer give the numbers"):
        brighter.simulate_to(old_run, Z)
    with pytest.raises(FileExistsError, match="differs in: filters"):
        igm.Photometer(GALAXY, {"sdss_u": "lsst_u"}).simulate_to(old_run, Z)


def test_twin_runs_can_share_a_folder(tmp_path):
    def run(_):
        return CAMERA.simulate_to(tmp_path, 3, 60, rng=1, chunk_size=10)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    assert first == second
    assert_same(igm.Photometry.read(tmp_path), CAMERA.simulate(3, 60, rng=1))


def test_masked_redshifts_keep_their_rows_in_a_folder(tmp_path):
    z = np.ma.masked_less([-99, -99, -1, 3, 3.01, -99], 0)
    parts = CAMERA.simulate_to(tmp_path, z, rng=1, chunk_size=2)
    parts[2].unlink()
    CAMERA.simulate_to(tmp_path, z)
    found, expected = igm.Photometry.read(tmp_path), CAMERA.simulate(z, rng=1)
    assert np.array_equal(np.isnan(found.magnitude(0)), z.mask)
    np.testing.assert_array_equal(found.z, expected.z)
    np.testing.assert_array_equal(magnitudes(found), magnitudes(expected))
    z[3] = np.ma.masked
    with pytest.raises(FileExistsError, match="differs in: z"):
        CAMERA.simulate_to(tmp_path, z)


def test_resuming_removes_what_a_killed_run_left(tmp_path, monkeypatch):
    def killed(self, path, **options):
        path.write_bytes(b"SIMPLE")
        raise KeyboardInterrupt

    # A killed process removes nothing.
    with monkeypatch.context() as patch:
        patch.setattr(Table, "write", killed)
        patch.setattr(Path, "unlink", lambda self: None)
        with pytest.raises(KeyboardInterrupt):
            CAMERA.simulate_to(tmp_path, 3, 5, rng=1)
    assert list(tmp_path.glob(".*.tmp"))
    (tmp_path / ".mine.tmp").touch()
    CAMERA.simulate_to(tmp_path, 3, 5)
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"run.json", "part-000000.fits", ".mine.tmp"}


def test_a_part_survives_a_twin_that_starts_while_it_is_written(tmp_path, monkeypatch):
    def interrupted(self, path, **options):
        monkeypatch.undo()
        self.write(path, **options)
        files.remove_scratch(tmp_path)

    monkeypatch.setattr(Table, "write", interrupted)
    CAMERA.simulate_to(tmp_path, 3, 5, rng=1)
    assert_same(igm.Photometry.read(tmp_path), CAMERA.simulate(3, 5, rng=1))

import shlex
from typing import NamedTuple

import astropy.units as u
import pytest

import igmtrans as igm
from igmtrans._cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def attempt(capsys):
    """Run a command line in this process; further words need no quoting."""

    def attempt(line, *words):
        status = main([*shlex.split(line), *map(str, words)])
        return Outcome(status, *capsys.readouterr())

    return attempt


@pytest.fixture
def run(attempt):
    """Return what a command prints, which must succeed with no warning."""

    def run(line, *words):
        status, out, err = attempt(line, *words)
        assert (status, err) == (0, "")
        return out

    return run


@pytest.fixture
def refused(attempt):
    """Return the one line with which a command fails."""

    def refused(line, *words):
        status, out, err = attempt(line, *words)
        assert status in (1, 2)
        assert out == ""
        assert err.startswith("igmtrans: error: ")
        assert err.count("\n") == 1
        return err

    return refused


@pytest.fixture
def photometry(run):
    """Return what `colors` saves."""

    def photometry(line, *words):
        run(f"colors -o saved.fits --overwrite {line}", *words)
        return igm.Photometry.read("saved.fits")

    return photometry


@pytest.fixture
def camera():
    """Make the library's photometer, by default the one that the command uses."""

    def camera(spectrum=None, bands=None, **options):
        bands = bands or ["wfpc2_f300w", "wfpc2_f450w", "wfpc2_f606w"]
        spectrum = igm.bpass(10 * u.Myr) if spectrum is None else spectrum
        return igm.Photometer(spectrum, bands, **options)

    return camera


@pytest.fixture
def magnitudes():
    """Return all the magnitudes of a result, as lists that compare exactly."""
    return lambda result: [result.magnitude(b).value.tolist() for b in result.bands]

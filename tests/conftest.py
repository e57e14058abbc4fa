import os
from pathlib import Path

import pytest
from hypothesis import settings

import igmtrans as igm

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def _shared(name):
    folder = SHARED / name
    if not folder.is_dir():
        pytest.skip(f"needs other people's files, in ../shared/{name}")
    return folder


@pytest.fixture
def original():
    """The 2011 data set, set as the data folder."""
    folder = _shared("original")
    with igm.conf.set_temp("data_folder", os.fspath(folder)):
        yield folder


@pytest.fixture
def reference():
    """Whole output files of the 2011 program and of Inoue's."""
    return _shared("reference")

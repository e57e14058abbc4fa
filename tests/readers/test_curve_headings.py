"""Every comment above a curve is weighed for its heading."""

import astropy.units as u
import pytest

import igmtrans as igm

ROWS = "400 0.1\n420 0.7\n440 0.1\n"
SWAPPED = "0.1 400\n0.7 420\n0.1 440\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("# response wave(nm)\n# Subaru HSC\n" + SWAPPED, {}),
        ("# response wave(nm)\n# measured in the lab\n" + SWAPPED, {}),
        ("# wave T\n# nm %\n# measured in the lab\n" + ROWS, {}),
        ("# wavelength transmission\n# lambda(nm) T\n" + ROWS, {}),
        ("wave(nm) T\nSubaru HSC\n" + ROWS, {}),
        ("# 1 WAVE wavelength [nm]\n# 2 TRANS response\n" + ROWS, {}),
        ("# Transmission F200W\n" + ROWS, {"wavelength_unit": "nm"}),
        ("# lambda_eff(um) 0.42\n" + ROWS, {"wavelength_unit": "nm"}),
    ],
)
def test_the_heading_is_found_among_remarks(tmp_path, text, options):
    (tmp_path / "band").write_text(text)
    band = igm.load_filter(tmp_path / "band", **options)
    assert band(420 * u.nm).value == pytest.approx(0.007 if "%" in text else 0.7)


@pytest.mark.parametrize(
    "head", ["# wave(nm) T\n# T wave(nm)\n", "# wave(nm) T\nwave(AA) T\n"]
)
def test_headings_that_disagree_are_refused(tmp_path, head):
    (tmp_path / "band").write_text(head + ROWS)
    with pytest.raises(igm.FileFormatError, match=r"lines 1 and 2: both .* disagree"):
        igm.load_filter(tmp_path / "band")

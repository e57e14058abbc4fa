"""Catalogues: the right column, every row, and the other columns as they were."""

import contextlib
import warnings

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import igmtrans as igm
from igmtrans._readers.catalogs import read_catalog

Z = [2.951, 3.402, 3.125]
IPAC = """\\survey = 'toy'
|  id|name|    ra|z_phot|
|long|char|double| float|
|    |    |   deg|      |
|null|null|  null|  null|
    1  a b  150.1  2.951
    2  c,d  150.1  3.402
    3    ?   null  3.125
"""
VIZIER = """#RESOURCE=yCat
#Title: x

ID\tRAJ2000\tzphot
 \tdeg\t 
--\t---\t---
007\t150.1\t2.951
#8\t\t3.402
009\t150.1\t3.125

"""  # noqa: W291
MRT = f"""Title: A toy survey
{"=" * 80}
Byte-by-byte Description of file: table1.txt
{"-" * 80}
   Bytes Format Units Label Explanations
{"-" * 80}
   1-  5 A5     ---   Name  Identifier
   7- 10 F4.1   mag   zmag  ? Magnitude
  12- 16 F5.3   ---   z     Redshift
{"-" * 80}
GN 11 24.1 2.951
#2         3.402
GS 13 25.0 3.125
"""
SEXTRACTOR = """#   1 NUMBER     Running object number
#   2 MAG_APER   Fixed aperture magnitude vector   [mag]
#   4 Z_PHOT     Photometric redshift
1 24.0 24.1 2.951
2 25.0 25.1 3.402
3 26.0 26.1 3.125
"""
ROWS = "1 2.951 2.2 9.5\n2 3.402 2.3 9.6\n3 3.125 2.4 9.7\n"
SURVEYS = {
    "ipac": IPAC,
    "mrt": MRT,
    "mrt as comments": "".join(f"#{line}\n" for line in MRT.splitlines()[:10])
    + "".join(f"a 24.1 {z}\n" for z in Z),
    "vizier": VIZIER,
    "vizier with semicolons": VIZIER.replace("\t", ";"),
    "sextractor": SEXTRACTOR,
    "remark below": "# id zbest dec mass\n# sorted by increasing redshift\n" + ROWS,
    "terse remark": "# id zbest dec mass\n# deep field photometric redshift\n" + ROWS,
    "remark above": "# deep field photometric redshift\n# id zbest dec mass\n" + ROWS,
    "lone z_peak": "id z_peak dec mass\n" + ROWS,
    "row of units": "id z dec mass\n- - deg solMass\n" + ROWS,
    "row of types": "id z dec mass\nint float float float\n" + ROWS,
    "eazy": "# id z_spec z_a z_peak\n# written by the code\n"
    + "".join(f"1 -1.0 {z} {z}\n" for z in Z),
    "line break": 'id,note,z\n1,"a\n\n# b",2.951\n2,c,3.402\n3,"d\ne",3.125\n',
    "inches": 'id,size,z\n1,5",2.951\n2,6",3.402\n3,7",3.125\n',
    "ditto": 'id field z\n1 UDF 2.951\n2 " 3.402\n3 " 3.125\n',
    "mark in a name": "name,z\nobj #1,2.951\nb,3.402 # best\nc,3.125\n",
}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "list.dat").write_bytes(text.encode(encoding))
        return tmp_path / "list.dat"

    return save


@pytest.mark.parametrize("form", SURVEYS)
def test_catalogues_as_surveys_publish_them(saved, form):
    for text, encoding in [
        (SURVEYS[form], "utf-8"),
        (SURVEYS[form].replace("\n", "\r\n"), "utf-16"),
    ]:
        found = read_catalog(saved(text, encoding), keep_columns=True)
        assert found.z.tolist() == Z
        assert found.table[found.column].tolist() == Z


@pytest.mark.parametrize(
    ("text", "name", "cells"),
    [
        (IPAC, "name", ["a b", "c,d", "?"]),
        (IPAC, "ra", [150.1, 150.1, None]),
        (MRT, "Name", ["GN 11", "#2", "GS 13"]),
        (VIZIER, "ID", ["007", "#8", "009"]),
        (VIZIER, "RAJ2000", [150.1, None, 150.1]),
        (SEXTRACTOR, "MAG_APER_1", [24.1, 25.1, 26.1]),
        (SURVEYS["line break"], "note", ["a\n\n# b", "c", "d\ne"]),
        ("z,name\n3,obj #1\n2,b\n", "name", ["obj #1", "b"]),
        ("id,z\n007,3\n8,2\n", "id", ["007", "8"]),
        ("id,z\n9007199254740993,3\n,2\n", "id", [2**53 + 1, None]),
        (f"id,z\n{2**70},3\n1,2\n", "id", [str(2**70), "1"]),
        ("m;z\n1,5;3\n2;2,5\n", "m", [1.5, 2]),
        ("m,m,z\n1,2,3\n", "m_1", [2]),
    ],
)
def test_other_columns_are_kept(saved, text, name, cells):
    assert read_catalog(saved(text), keep_columns=True).table[name].tolist() == cells


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "votable"])
def test_columns_of_astropys_formats_are_kept(tmp_path, form):
    table = Table({"id": [2**53 + 1, 2], "name": ["007", "b c"], "z": [3, np.nan]})
    table.write(tmp_path / "cat", format=form)
    found = read_catalog(tmp_path / "cat", skip_bad=True, keep_columns=True)
    assert found.z.tolist() == [3, None]
    assert found.table["id"].tolist() == [2**53 + 1, 2]
    assert list(found.table["name"]) == ["007", "b c"]


@pytest.mark.parametrize(
    ("text", "line", "z"),
    [
        ("z\n3\n\n2\n\n", 3, [3, None, 2]),
        ("z\n\n3\n2\n", 2, [None, 3, 2]),
        ("3\n\n2\n1\n", 2, [3, None, 2, 1]),
        ("z,\n3,\n,\n2,\n", 3, [3, None, 2]),
        ("z\npending\n3\n2\n", 2, [None, 3, 2]),
        ("id,z\nA,unknown\nB,3\nC,2\n", 2, [None, 3, 2]),
        ("id,z\nA,pending\nB,lost\nC,2\n", 2, [None, None, 2]),
        ("# id z\nA pending\nB 3\nC 2\n", 2, [None, 3, 2]),
        ("id,z\n1,\n2,3\n3,2\n", 2, [None, 3, 2]),
        ("id,z\n2,\n3,3\n4,2\n", 2, [None, 3, 2]),
        ("id\tz\tm\n1\t3\t1\n2\t\t1\n3\t2\t1\n", 3, [3, None, 2]),
        ("id z\n1 3\n2 NaN\n3 -99\n4 -1\n5 99\n6 99.9\n", 3, [3] + [None] * 5),
        (IPAC.replace("3.402", " null"), 7, [2.951, None, 3.125]),
        (VIZIER.replace("3.402", "     "), 8, [2.951, None, 3.125]),
    ],
)
def test_a_row_with_no_redshift_is_named_or_masked(saved, text, line, z):
    count = f"{z.count(None)} of {len(z)}"
    with pytest.raises(igm.FileFormatError, match=f"line {line}: .*{count}.*skip_bad"):
        read_catalog(saved(text))
    found = read_catalog(saved(text), skip_bad=True, keep_columns=True)
    assert found.z.tolist() == z
    assert len(found.table) == len(z)


@pytest.mark.parametrize(
    ("text", "message", "z"),
    [
        ("id,z\n#1,3\n2,2.5\n", "line 2: '#1,3' .* were kept", [3, 2.5]),
        ("id,z\n#1,3\n#2,2.5\n", r"line 2: .*\(2\) were kept", [3, 2.5]),
        ("name z\na 3\n#2 2.5\n# c 1\n", "line 3: .* were kept", [3, 2.5]),
        ("# id z\n1 3\n#2 2.5\n", "line 3: .* were left out", [3]),
        ("id,z\n//a,3\n;b,2.5\nc,2\n", r"line 2: .*\(2\) were kept", [3, 2.5, 2]),
        ("z,err\n3,0.1\n,\n2,0.1\n,\n", r"line 3: every cell .*\(1 such", [3, 2]),
        ("z\terr\n\t\n3\t0.1\n\n2\t0.1\n", r"line 2: every cell .*\(1 such", [3, 2]),
        ("z\n\n3\n\n2\n", "line 2: a blank line follows every row", [3, 2]),
        ("id,z\n1,3\n2,23.9\n", "line 3: 23.9 was taken as a redshift", [3, 23.9]),
        ("id,z\n1,3\n2,9.9999\n", "line 3: 9.9999 was taken", [3, 9.9999]),
    ],
)
def test_a_doubtful_line_is_named(saved, text, message, z):
    with pytest.warns(igm.IGMWarning, match=message):
        assert read_catalog(saved(text)).z.tolist() == z


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ("# id z dec mass\n# id dec z mass\n", "lines 1 and 2: both"),
        ("# obj best decl mstar\n# deep field photometric redshift\n", "lines 1 and 2"),
        ("# sorted by increasing redshift\n", "4 unnamed columns"),
    ],
)
def test_a_doubtful_heading_is_refused_and_a_position_settles_it(saved, head, message):
    with pytest.raises(igm.FileFormatError, match=f"{message}.*column="):
        read_catalog(saved(head + ROWS))
    assert read_catalog(saved(head + ROWS), 1).z.tolist() == Z


def test_a_z_band_magnitude_is_no_redshift(saved):
    with pytest.raises(igm.FileFormatError, match="seems to be a magnitude"):
        read_catalog(saved("id,mag_g,mag_r,z\n1,25,24,23.9\n"))
    assert read_catalog(saved("id,mag_g,mag_r,z\n1,25,24,3.9\n")).z.tolist() == [3.9]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (IPAC.replace("  2.951", "    2.951"), "line 6: .* does not line up"),
        (MRT.replace("GS 13 25.0", "GS 13 25"), "line 13: .* does not line up"),
        (VIZIER + VIZIER, "line 16: a second table"),
        (VIZIER.replace("\t\t", "\t").replace("#8", "8"), "line 8: expected 3"),
    ],
)
def test_damaged_survey_tables(saved, text, message):
    with pytest.raises(igm.FileFormatError, match=message):
        read_catalog(saved(text))


IDS = ["1", "27", "007", "A", "GN-z11", "#1", "#a", "J1234+56", "m", "gal_2", "z", "RA"]
CELLS = {"3.5": 3.5, "2": 2, "0.25": 0.25} | dict.fromkeys(
    ["", "-99", "nan", "unknown", "pending", "--", "99.0"]
)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_no_row_of_a_random_catalogue_vanishes(saved, delimiter):
    rng = np.random.default_rng(7)
    cells = [cell for cell in CELLS if cell or delimiter != " "]
    read = 0
    for _ in range(400):
        size = rng.integers(2, 7)
        columns = {"id": rng.choice(IDS, size), "z": rng.choice(cells, size)}
        columns["z"][rng.integers(size)] = "3.5"
        if rng.random() < 0.5:
            columns["ra"] = ["150.25"] * size
        rows = [columns, *zip(*columns.values(), strict=True)]
        text = rng.choice(["", "# My survey\n"]) + "\n".join(map(delimiter.join, rows))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                z = read_catalog(saved(text), "z", skip_bad=True).z.tolist()
            except igm.FileFormatError:  # as when only marked rows have a redshift
                continue
        read += 1
        if not any("left out" in str(warning.message) for warning in caught):
            assert z == [CELLS[cell] for cell in columns["z"]], text
    assert read > 380


def test_every_row_of_a_long_catalogue_may_be_marked(saved):
    with pytest.warns(igm.IGMWarning, match=r"\(3,000\) were kept"):
        assert len(read_catalog(saved("id,z\n" + "#1,2.5\n" * 3000)).z) == 3000


@settings(max_examples=300)
@given(data=st.data())
def test_any_damage_gives_every_row_or_our_own_error(tmp_path_factory, data):
    text = data.draw(st.sampled_from(list(SURVEYS.values())))
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(text)))
        new = data.draw(st.text('\n\t ,;|#"-\\9ez[é', max_size=3))
        text = text[:start] + new + text[start + data.draw(st.integers(0, 40)) :]
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(text.encode())
    with contextlib.suppress(igm.FileFormatError), warnings.catch_warnings():
        warnings.simplefilter("ignore", igm.IGMWarning)
        z, _, table = read_catalog(path, skip_bad=True, keep_columns=True)
        assert len(table) == len(z)
        assert 0 <= z.min() <= z.max() < 99


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("3\n2.5\n0\n", None),
        ("redshift\n3\n2.5\n0\n", None),
        ("id,Z_spec,z_err\na,3,1\nb,2.5,1\nc,0,\n", None),
        ("name;z\nNGC 1;3\nNGC 2;2,5\nNGC 3;0\n", None),
        ("z_spec z_phot\n1 3\n1 2.5\n1 0\n", "z_phot"),
        ("id,ra,dec,z\n1,9,9,3\n2,9,9,2.5\n3,9,9,0\n", None),
        ("z,z_mag,zwarn,z_lo\n3,9,9,1\n2.5,9,9,1\n0,9,9,1\n", None),
        ("g,r,redshift\n9,9,3\n9,9,2.5\n9,9,0\n", None),
        ("z_peak\n3\n2.5\n0\n", None),
        ("1 3\n2 2.5\n3 0\n", 1),
    ],
)
def test_redshifts_keep_their_order(saved, text, column):
    assert read_catalog(saved(text), column)[0].tolist() == [3, 2.5, 0]


@pytest.mark.parametrize(
    "heading",
    [
        "id,u,g,r,i,z,z_peak",
        "id,g,r,i,z",
        "id,z,z_true",
        "id,x,y,z,zred",
        "id,x,y,z",
        "z_spec,lp_zbest",
        "id,z (mag)",
        "id",
        "mag",
        "z_mag",
        "log_z",
    ],
)
def test_doubtful_redshifts_have_to_be_chosen(saved, heading):
    row = "9," * heading.count(",")
    path = saved(f"{heading}\n{row}3.5\n{row}2.5\n")
    with pytest.raises(igm.FileFormatError, match=r"cannot tell.*column="):
        read_catalog(path)
    assert read_catalog(path, heading.count(","))[0].tolist() == [3.5, 2.5]


def test_redshifts_from_fits(tmp_path):
    Table({"ID": ["a", "b"], "Z": np.float32([3, 2.5])}).write(tmp_path / "c.fits")
    assert read_catalog(tmp_path / "c.fits")[0].tolist() == [3, 2.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z_spec z_phot\n1 3\n", "'z_spec', 'z_phot'.*column="),
        ("id,z\na,3\nb,-99\n", "line 3: a redshift must be 0 or more, but it is -99"),
        ("id,z\na,3\nb,\nc,2\n", "line 3: .* missing"),
        ('z\n3\n""\n2\n', "line 3: .* missing"),
        ('z\n""\n3\n2\n', "line 2: .* missing"),
        ("z\nabout 3\n2\n1\n", "line 2: expected 1 value"),
        ("name z\nNGC 1 3\nb 2\nc 1\n", "line 2: expected 2 values"),
        ("id,z\na,3\nb,2\nTotal,5\n", "line 4: the row 'Total' seems to sum up"),
        ("id,z\na,\nb,3\nc,2\n", "line 2: .* missing"),
    ],
)
def test_bad_redshifts(saved, text, message):
    with pytest.raises(igm.FileFormatError, match=message):
        read_catalog(saved(text))

"""The notebooks that the manual makes of its tutorials."""

from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from notebooks import notebook

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGE = r"""
.. _label:

Title
=====

Use `~igmtrans.Photometer` with ``rng``, for :math:`\tau` in the :term:`forest`; see
:doc:`models`, :doc:`the rules <conventions>` and `this <https://example.org>`_.

>>> x = 2
>>> x + 1
3
>>> for i in range(2):
...     x += i

Part
----

.. math::

   T = e^{-\tau}

.. plot::
   :context: close-figs

   def double(a):
       return 2 * a

   y = double(x)

.. plot::

   >>> y
   6

.. code-block:: sh

   pip install .
"""


def test_each_part_of_a_page_becomes_its_cell():
    assert [(cell.cell_type, cell.source) for cell in notebook(PAGE).cells] == [
        ("markdown", "# Title"),
        (
            "markdown",
            "Use `Photometer` with `rng`, for $\\tau$ in the forest; see\nthe manual's "
            "page *models*, the rules and [this](https://example.org).",
        ),
        ("code", "x = 2\nx + 1"),
        ("code", "for i in range(2):\n    x += i"),
        ("markdown", "## Part"),
        ("markdown", "$$\nT = e^{-\\tau}\n$$"),
        ("code", "def double(a):\n    return 2 * a\n\ny = double(x)"),
        ("code", "y"),
        ("markdown", "```\npip install .\n```"),
    ]


def test_nothing_is_left_out_in_silence():
    with pytest.raises(ValueError, match="'literalinclude' directive"):
        notebook(".. literalinclude:: job.py")


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    "page",
    [DOCS / "quickstart.rst", *sorted(DOCS.glob("tutorial_*.rst"))],
    ids=lambda page: page.stem,
)
def test_notebook_is_valid_and_its_code_runs(page, tmp_path, monkeypatch):
    made = nbformat.reads(nbformat.writes(notebook(page.read_text("utf-8"))), 4)
    nbformat.validate(made)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    plt.close("all")
    names = {"__name__": "__main__"}
    try:
        for cell in made.cells:
            if cell.cell_type == "code":
                exec(cell.source, names)
        assert plt.get_fignums(), "a tutorial ends in a figure"
    finally:
        plt.close("all")

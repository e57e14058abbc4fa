"""The notebooks that the manual makes of its tutorials."""

import doctest
import re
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


def code_of(page):
    made = nbformat.reads(nbformat.writes(notebook(page.read_text("utf-8"))), 4)
    nbformat.validate(made)
    return [cell.source for cell in made.cells if cell.cell_type == "code"]


@pytest.mark.parametrize(
    "page", sorted(DOCS.glob("tutorial_*.rst")), ids=lambda page: page.stem
)
def test_a_tutorial_is_short_and_its_notebook_is_what_its_doctest_runs(page):
    lines = "\n".join(code_of(page)).splitlines()
    examples = doctest.DocTestParser().get_examples(page.read_text("utf-8"))
    assert lines == "".join(example.source for example in examples).splitlines()
    plotting = [i for i, line in enumerate(lines) if re.search(r"pyplot|\.plot", line)]
    assert plotting[0] < 40


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_notebook_of_the_quick_start_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    plt.close("all")
    names = {"__name__": "__main__"}
    try:
        for source in code_of(DOCS / "quickstart.rst"):
            exec(source, names)
        assert plt.get_fignums(), "it ends in a figure"
    finally:
        plt.close("all")

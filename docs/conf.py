import os
import sys
from pathlib import Path

import igmtrans

sys.path.insert(0, os.fspath(Path(__file__).parent))
import api_pages
import generate

generated = Path(__file__).parent / "_generated"
generate.write_tables(generated)
api_pages.write_pages(generated)

project = "igmtrans"
author = copyright = "The igmtrans developers"
release = igmtrans.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # so that equations can be read with no network
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
    "notebooks",
]
# The tables there are included by other pages; the reference is one folder down.
exclude_patterns = ["_build", "_generated/*.rst"]
default_role = "py:obj"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_title = f"igmtrans {release}"

autosummary_generate = False
toc_object_entries_show_parents = "hide"
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
numpydoc_show_class_members = False

plot_include_source = True
plot_formats = [("png", 110)]
plot_html_show_formats = plot_html_show_source_link = False

# Links to other manuals need the network, so only a published build has them.
if os.environ.get("IGMTRANS_PUBLISH_DOCS"):
    extensions.append("sphinx.ext.intersphinx")
    intersphinx_mapping = {
        "astropy": ("https://docs.astropy.org/en/stable", None),
        "numpy": ("https://numpy.org/doc/stable", None),
        "synphot": ("https://synphot.readthedocs.io/en/latest", None),
    }


def setup(app):
    app.connect("autodoc-process-signature", api_pages.spell_out_defaults)

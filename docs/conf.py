import os
import sys
from pathlib import Path

import igmtrans

sys.path.insert(0, os.fspath(Path(__file__).parent))
import generate

generate.write_tables(Path(__file__).parent / "_generated")

project = "igmtrans"
author = copyright = "The igmtrans developers"
release = igmtrans.__version__

extensions = ["sphinx.ext.autodoc", "numpydoc", "matplotlib.sphinxext.plot_directive"]
exclude_patterns = ["_build", "_generated"]
default_role = "py:obj"
html_theme_options = {"page_width": "1100px"}

autodoc_member_order = "bysource"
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

"""Sphinx's settings. The site loads nothing from the network, so it works from a folder."""

import torchquat

project, release = "torchquat", torchquat.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_heading_anchors = 4
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them
autodoc_preserve_defaults = True
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 80

html_theme, html_title = "furo", f"torchquat {release}"
html_show_copyright = html_copy_source = False

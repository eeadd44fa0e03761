"""Sphinx settings for the manual."""

import macv_sm

project = "macv-sm"
author = "The macv-sm developers"
copyright = "2026, the macv-sm developers"
release = macv_sm.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
exclude_patterns = ["_build"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]

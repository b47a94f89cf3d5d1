"""Sphinx settings. Build the site with ``sphinx-build docs site``."""

import bcvomics

project, release = "bcvomics", bcvomics.__version__
author = "The bcvomics developers"
project_copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "code"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
myst_heading_anchors = 3

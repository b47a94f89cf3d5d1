"""Sphinx settings. Build the site with ``sphinx-build docs site``."""

import shutil
from pathlib import Path

import bcvomics

# Sphinx reads only what lies in its own folder. The notebooks are shown with the outputs that they were saved with.
_HERE = Path(__file__).parent
shutil.rmtree(_HERE / "tutorials", ignore_errors=True)
shutil.copytree(_HERE.parent / "tutorials", _HERE / "tutorials", ignore=shutil.ignore_patterns(".*"))
nb_execution_mode = "off"

project, release = "bcvomics", bcvomics.__version__
author = "The bcvomics developers"
project_copyright = author
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"bcvomics {release}"
default_role = "code"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
myst_heading_anchors = 3

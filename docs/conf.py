"""Sphinx's settings. The repository is the source folder, so links work on a code host too."""

from pathlib import Path

import pymc_dpssm

project, release = "pymc_dpssm", pymc_dpssm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "docs/templates"]
templates_path = [str(Path(__file__).parent / "templates")]
default_role = "code"

myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them
autodoc_typehints = "none"  # the docstrings give types and shapes in words
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_copyright = html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6}


def skip_foreign_members(app, what, name, member, skip, options):
    """Leave out what our classes inherit from PyMC and from Python."""
    module = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return True if what != "module" and not module.startswith(project) else None


def setup(app):
    app.connect("autodoc-skip-member", skip_foreign_members)

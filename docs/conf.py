"""Sphinx settings. `make docs` builds the site in build/site."""

project = "pymc_im"
html_title = "pymc_im"
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"
default_role = "code"
napoleon_use_ivar = True
napoleon_use_rtype = False

"""Sphinx's settings. Neither the build nor the pages that it makes use the network."""

import dolfinx_qoest

project = html_title = "dolfinx-qoest"
release = dolfinx_qoest.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # the docstrings say in words what the aliases would spell out
napoleon_use_ivar = True

# Browsers set MathML themselves, which spares KaTeX's style sheet and its fonts.
katex_options = "output: 'mathml'"
katex_css_path = "formulas.css"

html_theme = "furo"
html_static_path = ["_static"]
html_show_copyright = False
html_copy_source = False

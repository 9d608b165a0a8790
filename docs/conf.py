"""Settings of the site that `make docs` builds."""

import re

project = html_title = "gmm-feedback"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**.ipynb_checkpoints"]
html_theme = "furo"
html_show_copyright = False

myst_heading_anchors = 3

# The tutorial is stored without outputs, so every build runs it.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 900

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give shapes, which say more than the types.
default_role = "code"
napoleon_use_ivar = True


def keep_bars(app, what, name, value, options, lines):
    """Let |h| in a docstring be a magnitude. To reStructuredText it would be a substitution."""
    lines[:] = [re.sub(r"(?<= )\|(\w)\|", r"\\|\1\\|", f" {line}")[1:] for line in lines]


def setup(app):
    """Hook into Sphinx."""
    app.connect("autodoc-process-docstring", keep_bars)

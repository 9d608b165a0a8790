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

HIDDEN_COLON = "\N{RATIO}"


def hide_colons(app, what, name, value, options, lines):
    """Napoleon would take the words before a colon in a result or a property for a type."""
    for number, line in enumerate(lines):
        starts_property = what == "property" and number == 0
        if starts_property or lines[number - 1] == "Returns:":
            lines[number] = line.replace(":", HIDDEN_COLON)


def restore_colons(app, what, name, value, options, lines):
    """Undo `hide_colons`, once Napoleon has read the docstring."""
    lines[:] = [line.replace(HIDDEN_COLON, ":") for line in lines]


def keep_bars(app, what, name, value, options, lines):
    """Let |h| in a docstring be a magnitude. To reStructuredText it would be a substitution."""
    lines[:] = [re.sub(r"(?<= )\|(\w)\|", r"\\|\1\\|", f" {line}")[1:] for line in lines]


def setup(app):
    """Hook into Sphinx. Napoleon runs at priority 500."""
    app.connect("autodoc-process-docstring", hide_colons, priority=400)
    app.connect("autodoc-process-docstring", restore_colons, priority=600)
    app.connect("autodoc-process-docstring", keep_bars)

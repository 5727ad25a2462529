"""Sphinx settings. The build runs every notebook, and needs no network."""

import shutil
from pathlib import Path

import csmodels

project = "csmodels"
author = "The csmodels developers"
release = csmodels.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "code"
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_in_temp = True
# A failed cell gives a warning with its traceback, which -W makes an error.
nb_execution_show_tb = True
nb_execution_timeout = 300

autodoc_typehints = "none"
add_module_names = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"csmodels {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["outputs.css"]

# Sphinx reads only its own folder. Fresh copies also make each build run the tutorials again.
docs = Path(__file__).parent
shutil.rmtree(docs / "tutorials", ignore_errors=True)
(docs / "tutorials").mkdir()
for notebook in (docs.parent / "tutorials").glob("*.ipynb"):
    shutil.copyfile(notebook, docs / "tutorials" / notebook.name)


def list_shared_parameters_once(app, what, name, obj, options, lines):
    """Keep only `formula`, the one parameter that these two describe differently from CSDR."""
    if obj is csmodels.CSGFormula or obj is csmodels.CSIPW:
        del lines[lines.index("data : DataFrame") : lines.index("Examples") - 1]


def hide_unknown_keywords(app, what, name, obj, options, signature, returns):
    """They are collected only to be refused."""
    return signature and signature.replace(", **unknown", ""), returns


def setup(app):
    # Before napoleon rewrites the docstring.
    app.connect("autodoc-process-docstring", list_shared_parameters_once, priority=400)
    app.connect("autodoc-process-signature", hide_unknown_keywords)

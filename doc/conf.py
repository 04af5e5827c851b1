"""Sphinx settings. The build uses no network."""

import sklearn_crossfit

project = "sklearn_crossfit"
release = sklearn_crossfit.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]

smartquotes = False  # docstrings quote Python strings
autodoc_typehints = "none"
numpydoc_show_class_members = False

plot_include_source = True
plot_html_show_source_link = False
plot_html_show_formats = False
plot_formats = [("png", 100)]

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"**": ["pages"]}
html_theme_options = {"navbar_center": [], "secondary_sidebar_items": []}


def skip_foreign_members(app, what, name, member, skip, options):
    # scikit-learn's own docstrings link into its manual, and numpydoc's "Attributes"
    # already cover the properties.
    is_own = (getattr(member, "__module__", None) or "").startswith(project)
    return True if what == "class" and not is_own else None


def setup(app):
    app.connect("autodoc-skip-member", skip_foreign_members)

import warnings

from pygments.lexers.special import TextLexer

import causalsurv

project = "causalsurv"
author = copyright = "The causalsurv contributors"
release = causalsurv.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = "causalsurv"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
default_role = "code"
suppress_warnings = ["config.cache"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "notebook_images": False,
}
warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")


def setup(app):
    # An "output" block is plain text that the tests compare with what the page's code prints.
    app.add_lexer("output", TextLexer)

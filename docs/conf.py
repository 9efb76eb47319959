"""The manual as a site. From the project's folder: sphinx-build -W -c docs . build/site

The pages are plain Markdown, so that they also read well in the repository. The site's navigation
comes from the links of its index pages.
"""

import re
import shutil
from pathlib import Path

import ssanova

project = html_title = "ssanova"
release = ssanova.__version__

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/api/*.rst", "vignettes/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx.ext.mathjax"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_sidebars = {"README": []}
html_theme_options = {"navbar_align": "left", "footer_start": [], "footer_end": []}

# The pages whose links lead to their children. Each other page must be linked from just one.
_SECTIONS = ["docs/getting-started", "docs/guide", "vignettes/README", "docs/reference"]
_INDEXES = _SECTIONS[1:]
_CHILD = re.compile(r"^(?:\| |### )\[[^]]*\]\(([\w/-]+)\.(?:md|rst)\)", re.MULTILINE)


def _toctree(pages, caption=""):
    options = [":hidden:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def _with_navigation(app, name, source):
    """Give an index a table of contents for each heading, of the pages that begin its entries."""
    if name == root_doc:
        source[0] += _toctree(_SECTIONS)
    elif name in _INDEXES:
        title, *parts = re.split(r"^## ", source[0], flags=re.MULTILINE)
        trees = (_toctree(_CHILD.findall(part), part.partition("\n")[0]) for part in parts)
        source[0] = title + "".join(trees) + "".join(f"\n## {part}" for part in parts)


def _with_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _with_navigation)
    app.connect("build-finished", _with_front_page)

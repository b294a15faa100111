"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that they also read well on a code host. What only the site needs
is added here: the sidebar, the docstrings, and the links to them.
"""

import inspect
import re

from docutils import nodes
from pygments.lexers.python import PythonLexer
from sphinx import addnodes
from sphinx.application import Sphinx

import flexlib

project = "flexlib"
release = flexlib.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]

# The source folder is the whole checkout, so a link to any of its files resolves.
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "config/*/README.md"]
exclude_patterns = [".*", "results", "site"]
myst_enable_extensions = ["html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
smartquotes_action = "qD"  # The dots in a shape stay three dots.

default_role = "literal"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
# These two keep names that share one description together.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

# The browser typesets MathML itself. KaTeX's usual output needs styles and fonts from the network.
katex_options = 'output: "mathml"'
katex_css_path = "katex-math.css"

html_theme = "furo"
html_title = f"flexlib {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (flexlib, flexlib.theory)
    for name in sorted(module.__all__, key=str.lower)
    if name != "theory"
}


def sidebar(readme: str) -> str:
    """Return a table of contents for each group in the README's list of pages."""
    tables = []
    for caption, links in re.findall(r"^- \*\*(.+?):\*\*(.*(?:\n  .*)*)", readme, re.MULTILINE):
        pages = "\n".join(re.findall(r"\]\((\S+)\.md\)", links))
        if pages:
            tables.append(f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```")
    return "\n\n".join(tables)


def reference() -> str:
    """Return the directives that print the docstring of each public name."""
    directives = []
    for name, value in PUBLIC.items():
        if inspect.isfunction(value):
            directives.append(f".. autofunction:: {name}")
        elif not inspect.isclass(value):
            meanings = "\n".join(f"   `{code}`\n      {text}" for code, text in value.items())
            directives.append(f".. py:data:: {name}\n\n{meanings}")
        elif issubclass(value, Exception):
            directives.append(f".. autoexception:: {name}")
        else:
            directives.append(f".. autoclass:: {name}\n   :members:\n   :inherited-members: tuple")
    return "```{eval-rst}\n" + "\n\n".join(directives) + "\n```"


def complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    """Add to a page's Markdown what only Sphinx can read."""
    if page == root_doc:
        source[0] += "\n" + sidebar(source[0])
    elif page == "docs/reference":
        source[0] += "\n" + reference()
    elif page.startswith("config/"):
        source[0] = "---\norphan: true\n---\n" + source[0]


def link_pages(
    app: Sphinx, kind: str, name: str, value: object, _: object, lines: list[str]
) -> None:
    """Turn a docstring's mention of a page into a link."""
    lines[:] = [re.sub(r"\b(docs/[\w-]+)\.md", r":doc:`/\1`", line) for line in lines]


def link_names(app: Sphinx, page: nodes.document) -> None:
    """Link each public name that stands in backticks to its docstring."""
    full_names = {name.rpartition(".")[2]: name for name in PUBLIC}
    for literal in list(page.findall(nodes.literal)):
        name = literal.astext().removeprefix("flexlib.").removeprefix("theory.")
        # `nmse` is far more often the name of a column.
        if name in full_names and literal.astext() != "nmse":
            link = addnodes.pending_xref(
                "", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=full_names[name]
            )
            literal.replace_self(link)


def setup(app: Sphinx) -> None:
    app.add_lexer("snakemake", PythonLexer)
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("doctree-read", link_names)

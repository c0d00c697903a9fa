"""How Sphinx builds the manual. `make docs` runs it, with warnings as errors."""

import inspect
import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = html_title = "jaxpf"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # With the anchors that code hosts give to headings, so that one link serves both.

default_role = "literal"  # Docstrings mark code with single backticks, as Markdown does.
autodoc_default_options = {"members": True, "exclude-members": "tree_flatten_with_keys, tree_unflatten"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Most are pytrees and callables, which the docstrings describe better.
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_math_renderer = "mathml"  # Browsers draw it themselves, so the site fetches no script.


def mathml(latex: str, display: str) -> str:
    """The converter writes log and exp as variables, which would leave no space around them."""
    markup = convert(latex, display=display)
    return re.sub("<mi>(log|exp)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', markup)


def write_inline_math(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def write_block_math(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(mathml(node.astext(), "block"))
    raise nodes.SkipNode


def skip_tuple_fields(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    """Leaves out "Alias for field number 0", which Python writes for the fields of a named tuple."""
    return True if (inspect.getdoc(member) or "").startswith("Alias for field") else None


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_inline_math, None), (write_block_math, None))
    app.connect("autodoc-skip-member", skip_tuple_fields)

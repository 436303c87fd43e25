import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import mvfa

HERE = Path(__file__).resolve().parent

project, release = "mvfa", mvfa.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are committed with their outputs.
exclude_patterns = ["_build", "jupyter_execute", "tables"]
html_theme = "furo"
html_math_renderer = "mathml"
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_class_signature = "mixed"
napoleon_use_ivar = True


def write_formula(writer, node):
    """Browsers draw MathML themselves, so the formulas need no script and no network."""
    if isinstance(node, nodes.math_block):
        formula = convert(node.astext(), display="block")
        writer.body.append(f'<div style="overflow-x:auto;padding:0.6em 0">{formula}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    # Sphinx reads only what lies under docs/.
    shutil.rmtree(HERE / "tutorials", ignore_errors=True)
    (HERE / "tutorials").mkdir()
    for notebook in HERE.parent.glob("tutorials/*.ipynb"):
        shutil.copy2(notebook, HERE / "tutorials")

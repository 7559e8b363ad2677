from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import ruviii

project = "ruviii"
author = "The ruviii developers"
copyright = "2026, the ruviii developers"
release = ruviii.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = "ruviii"
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_rtype = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks carry their output, so the build needs no data. CI runs them separately.
nb_execution_mode = "off"
html_math_renderer = "mathml"


def write_mathml(translator, node):
    block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext().strip(), as_block=block)
    translator.body.append(mathml.replace("<math ", '<math style="padding: 0.5em 0" ', int(block)))
    raise nodes.SkipNode


def setup(app):
    # Browsers draw MathML themselves, so the equations can be read offline.
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))

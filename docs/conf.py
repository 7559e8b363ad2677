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

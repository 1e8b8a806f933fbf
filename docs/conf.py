"""Sphinx settings."""

project = "qiskit-dfs"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "code"
myst_heading_anchors = 2
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"

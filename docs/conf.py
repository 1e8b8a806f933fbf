"""Sphinx settings. The reference pages are generated from `qiskit_dfs.__all__`."""

import inspect
from importlib.metadata import version as installed_version
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import qiskit_dfs

project = "qiskit-dfs"
release = installed_version(project)
extensions = ["myst_nb", "qiskit_sphinx_theme", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "code"
smartquotes = False  # docstrings quote Python strings

html_theme = "qiskit-ecosystem"
html_title = f"{project} {release}"
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "remove"  # progress bars; the tests run the same cells, and fail on a warning

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # written out, the type aliases would fill a page for one signature
napoleon_use_ivar = True

# Users get these from functions. Their constructors are not public.
RESULT_CLASSES = {
    "ADFSResult",
    "Block",
    "Codes",
    "Decomposition",
    "DeviceCodeResult",
    "DeviceRunResult",
    "IdleReport",
    "IdleWait",
    "LearnedNoise",
    "LogicalCounts",
    "PauliCode",
    "SimulationResult",
    "StartOutcome",
    "SteadyStates",
}


def autodoc_directive(name):
    """Return the directive that documents a public name."""
    if name in RESULT_CLASSES:
        return f"autoclass:: {name}()\n   :members:"  # the empty brackets hide the arguments
    if inspect.isclass(getattr(qiskit_dfs, name)):
        return f"autoclass:: {name}\n   :members:"
    return f"autofunction:: {name}"


def write_reference_pages(app):
    """Give each public name a page."""
    folder = Path(app.srcdir) / "reference" / "generated"
    folder.mkdir(exist_ok=True)
    for page in folder.glob("*.rst"):
        page.unlink()
    for name in qiskit_dfs.__all__:
        title = f"{name}\n{'=' * len(name)}"
        text = f"{title}\n\n.. currentmodule:: qiskit_dfs\n\n.. {autodoc_directive(name)}\n"
        (folder / f"{name}.rst").write_text(text)


def link_public_names(app, doctree):
    """Link inline code, such as `find_dfs` or `Code.encoder`, to its reference page."""
    for code in list(doctree.findall(nodes.literal)):
        name = code.astext()
        if isinstance(code.parent, nodes.reference | nodes.title | addnodes.pending_xref):
            continue
        if name.split(".")[0] in qiskit_dfs.__all__:
            link = addnodes.pending_xref(
                "", code.deepcopy(), refdomain="py", reftype="obj", reftarget=f"qiskit_dfs.{name}"
            )
            code.parent.replace(code, link)


def setup(app):
    """Register the two hooks with Sphinx."""
    app.connect("builder-inited", write_reference_pages)
    app.connect("doctree-read", link_public_names)

"""Sphinx's settings for `make docs`, and the API reference, which is written from each module's `__all__`."""

import importlib
import inspect
import pkgutil
import shutil
from collections import defaultdict
from pathlib import Path

import mtlm

project = "mtlm"
release = mtlm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The site's root is the repository's, so that the same links work in a checkout and on the site.
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.rst"]
myst_heading_anchors = 4
html_theme = "furo"
html_show_copyright = False

default_role = "code"  # Docstrings quote code in single backticks.
# They are plain text: a formula's * or | is no markup, and a word that several classes share is no link.
suppress_warnings = ["docutils", "ref.python"]
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # Otherwise torch's text stands in for ours.
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Fields", "params_style")]

DOCS = Path(__file__).parent
FIRST_PAGES = ["tutorial", "commands", "glossary"]


def public_modules():
    """Every module of mtlm that has a name in its `__all__`."""
    found = [module.name for module in pkgutil.walk_packages(mtlm.__path__, "mtlm.")]
    modules = [importlib.import_module(name) for name in ["mtlm", *found] if not name.endswith("__main__")]
    return [module for module in modules if getattr(module, "__all__", None)]


def homes(modules):
    """The one (module, name) under which each class and function is described; its other names link there."""
    exports = defaultdict(list)
    for module in modules:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isroutine(value):
                exports[value].append((module.__name__, name))

    def preference(value, module, name):
        # A package above the definition wins over a re-export, and the object's own name over an alias.
        defines = f"{value.__module__}.".startswith(f"{module}.")
        return not defines, name != value.__name__, len(module)

    return {value: min(names, key=lambda export: preference(value, *export)) for value, names in exports.items()}


def describe(module, home_of):
    """A module's docstring and public names, as reStructuredText."""
    blocks = [f".. automodule:: {module.__name__}"]
    for name in module.__all__:
        value = getattr(module, name)
        if not (inspect.isclass(value) or inspect.isroutine(value)):
            blocks.append(describe_constant(name, value))
        elif home_of[value] != (module.__name__, name):
            blocks.append(f"``{name}`` is :py:obj:`{'.'.join(home_of[value])}`.")
        elif inspect.isclass(value):
            blocks.append(f".. autoclass:: {name}\n   :members:\n   :undoc-members:\n   :show-inheritance:")
        else:
            blocks.append(f".. autofunction:: {name}")
    return blocks


def describe_constant(name, value):
    """A constant, with its value where that is short."""
    shown = repr(value)
    fits = len(shown) < 400 and "\n" not in shown and not isinstance(value, Path)
    return f".. py:data:: {name}" + (f"\n   :value: {shown}" if fits else "")


def write_reference(app):
    """Write one page for each package, with a section for each of its public modules."""
    modules = public_modules()
    home_of = homes(modules)
    pages = defaultdict(list)
    for module in modules:
        blocks = pages[module.__package__]
        if not blocks:
            blocks.append(heading(module.__package__, "="))
        if module.__name__ != module.__package__:
            blocks.append(heading(module.__name__, "-"))
        blocks += describe(module, home_of)

    folder = DOCS / "reference"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for package, blocks in pages.items():
        (folder / f"{package}.rst").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def heading(title, underline):
    return f"{title}\n{underline * len(title)}"


def add_contents(app, page, source):
    """Append the tables of contents here, since they would show as code in a checkout's Markdown."""
    if page == root_doc:
        others = sorted({file.stem for file in DOCS.glob("*.md")} - {*FIRST_PAGES, "reference"})
        entries = [f"docs/{name}" for name in [*FIRST_PAGES, *others, "reference"]]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *entries, "CONTRIBUTING", "```"])
    elif page == "docs/reference":
        source[0] += "\n".join(["", "```{toctree}", ":glob:", ":maxdepth: 1", "reference/*", "```"])


def prepare_docstring(app, kind, name, value, options, lines):
    """Keep Napoleon from misreading two of our habits."""
    # Under "Attributes" it allows only one name an entry.
    lines[:] = ["Fields:" if line == "Attributes:" else line for line in lines]
    # It takes what precedes a colon in an attribute's first line for a type, unless an empty comment comes first.
    if lines and kind in ("attribute", "property"):
        lines[:0] = ["..", ""]


def setup(app):
    app.connect("autodoc-process-docstring", prepare_docstring, priority=400)
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_contents)

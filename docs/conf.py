"""Sphinx settings. The API pages are written from the package's exports, so none can be missed."""

import importlib
import inspect
import pathlib

import mcframe

project = "mcframe"
release = mcframe.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = "mcframe"
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False

TOP_LEVEL_PAGES = {
    "Pricer and results": ("pricer", "bounds", "engine.paths", "running", "errors"),
    "Market": ("market",),
    "Models and schemes": ("dynamics", "models", "calibration"),
    "Products": ("contracts", "products", "numerics"),
    "Estimators": ("estimators", "engine", "randomness.noise", "studies"),
    "Greeks": ("risk",),
    "Random numbers": ("randomness",),
}
SUBPACKAGES = ("analytic", "calibration", "randomness", "sampling", "testing", "plot")


def entry(name, thing):
    if not inspect.isclass(thing):
        return f".. autofunction:: {name}\n"
    # Methods from a private base belong to the class; those of a public one have their own entry.
    public = [base.__name__ for base in thing.__mro__[1:] if base in EXPORTED or not_ours(base)]
    return f".. autoclass:: {name}\n   :members:\n   :inherited-members: {', '.join(public)}\n"


def not_ours(base):
    return not base.__module__.startswith("mcframe")


def write_page(number, title, module, things):
    entries = (entry(name, thing) for name, thing in things.items())
    text = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module}\n\n" + "\n".join(entries)
    page = GENERATED / f"{number:02}-{title.lower().replace(' ', '-').replace('.', '-')}.rst"
    if not page.exists() or page.read_text() != text:
        page.write_text(text)


def exports(module):
    return {name: getattr(module, name) for name in module.__all__}


GENERATED = pathlib.Path(__file__).parent / "api" / "generated"
GENERATED.mkdir(parents=True, exist_ok=True)
TOP = exports(mcframe)
BELOW = {name: exports(importlib.import_module(f"mcframe.{name}")) for name in SUBPACKAGES}
EXPORTED = [thing for group in (TOP, *BELOW.values()) for thing in group.values()]

left = dict(TOP)
for number, (title, homes) in enumerate(TOP_LEVEL_PAGES.items()):
    prefixes = tuple(f"mcframe.{home}" for home in homes)
    here = [name for name, thing in left.items() if thing.__module__.startswith(prefixes)]
    here.sort(key=lambda name: (name != "MonteCarloPricer", name.lower()))
    write_page(number, title, "mcframe", {name: left.pop(name) for name in here})
assert not left, f"no API page has {list(left)}"
for number, (name, things) in enumerate(BELOW.items(), len(TOP_LEVEL_PAGES)):
    own = {key: thing for key, thing in things.items() if TOP.get(key) is not thing}
    write_page(number, f"mcframe.{name}", f"mcframe.{name}", own)


def hide_factories(app, what, name, thing, options, signature, annotation):
    """attrs shows a default that is made for each instance as NOTHING; the text gives it."""
    return signature and signature.replace("=NOTHING", "=..."), annotation


def setup(app):
    app.connect("autodoc-process-signature", hide_factories)

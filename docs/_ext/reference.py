"""The API pages, written from the package's exports so that none can be missed."""

import ast
import importlib
import inspect
import pathlib
import re
import textwrap
from collections.abc import Iterable, Iterator

from outputs import BLOCK

import mcframe as mc

DOCS = pathlib.Path(__file__).parents[1]
GENERATED = DOCS / "api" / "generated"
INTERFACES = (
    mc.RandomSource, mc.Transform, mc.DiffusionModel, mc.Discretization, mc.Product, mc.Estimator,
)  # fmt: skip
# Each area has tables, and each table takes the names that are defined under some modules.
AREAS = {
    "Pricer and results": {
        "The pricer": "pricer",
        "Results": "running bounds engine.paths",
        "Studies": "studies",
        "Errors and warnings": "errors",
    },
    "Market": {"Curves, dates and quotes": "market"},
    "Models and schemes": {
        "Short rates and curves": "models.rates",
        "Assets": "models",
        "For writing models, and general schemes": "dynamics",
    },
    "Calibration": {"Fitting a model": "calibration"},
    "Products": {
        "Rates": "products.rates",
        "Equities, currencies and credit": "products",
        "Payoffs, underlyings, and writing products": "contracts numerics",
    },
    "Greeks and exposure": {"Greeks and scenarios": "risk", "Exposure": "exposure"},
    "Estimators": {
        "Built in": "estimators",
        "For writing estimators": "engine randomness.noise",
    },
    "Random numbers": {"Sources, transforms and constructions": "randomness"},
}
SUBPACKAGES = {
    "analytic": "Closed forms",
    "calibration": "Fit reports",
    "randomness": "Tests of randomness",
    "sampling": "The simulation toolkit",
    "testing": "Checks for your classes",
    "plot": "Pictures",
}


def _exports() -> dict[str, object]:
    found = {f"mcframe.{name}": getattr(mc, name) for name in mc.__all__}
    for package in SUBPACKAGES:
        module = importlib.import_module(f"mcframe.{package}")
        own = {x: getattr(module, x) for x in module.__all__}
        found |= {f"{module.__name__}.{k}": x for k, x in own.items() if x not in found.values()}
    return found


EXPORTS = _exports()
NAMES = {thing: name for name, thing in EXPORTS.items()}
MANUAL = {x.stem: x.read_text() for x in sorted(DOCS.glob("*.md")) if x.stem != "index"}


def _heading(title: str, line: str) -> str:
    return f"{title}\n{line * len(title)}\n"


def _table(names: Iterable[str]) -> str:
    rows = "".join(f"   ~{name}\n" for name in sorted(names, key=str.lower))
    return f".. currentmodule:: None\n\n.. autosummary::\n   :nosignatures:\n\n{rows}"


def _subclass_to_copy(kind: type) -> Iterator[str]:
    """The first that the manual writes."""
    for page in sorted(MANUAL, key=lambda x: not x.startswith("extending-")):
        code = "\n".join(BLOCK.findall(MANUAL[page]))
        for node in ast.parse(code).body:
            if f"mc.{kind.__name__}" in map(ast.unparse, getattr(node, "bases", ())):
                lines = code.splitlines()[
                    node.lineno - 1 - len(node.decorator_list) : node.end_lineno
                ]
                yield _heading("A subclass to copy", "-")
                yield f"From :doc:`/{page}`.\n\n.. code-block:: python\n"
                yield textwrap.indent("\n".join(lines), "   ") + "\n"
                return


def _page(name: str, thing) -> Iterator[str]:
    module, _, short = name.rpartition(".")
    yield from (_heading(short, "="), f".. currentmodule:: {module}\n")
    bases = thing.__mro__[1:] if inspect.isclass(thing) else ()
    if not bases:
        yield f".. autofunction:: {short}\n"
    else:
        # Methods from a private base belong to the class; a public base has its own page.
        apart = [x.__name__ for x in bases if x in NAMES or not x.__module__.startswith("mcframe")]
        yield f".. autoclass:: {short}\n   :members:\n   :inherited-members: {', '.join(apart)}\n"
    if inspect.isabstract(thing) or thing is mc.Model:
        below = [k for k, x in EXPORTS.items() if thing in getattr(x, "__mro__", ())[1:]]
        yield from (_heading("Implementations", "-"), _table(below)) if below else ()
        yield from _subclass_to_copy(thing)
    mention = re.compile(rf"(?:`|mc\.|mcframe\.)(?:\w+\.)?{short}\b")
    pages = sorted(MANUAL, key=lambda x: -len(mention.findall(MANUAL[x])))[:3]
    links = [f":class:`~{NAMES[x]}`" for x in bases if x in NAMES][:1]
    links += [f":doc:`/{x}`" for x in pages if mention.search(MANUAL[x])]
    if links:
        yield f".. seealso:: {', '.join(links)}\n"


def _area(title: str, tables: dict[str, list[str]]) -> Iterator[str]:
    yield _heading(title, "=")
    for heading, names in tables.items():
        yield from (_heading(heading, "-"), _table(names))
    names = sorted((x for names in tables.values() for x in names), key=str.lower)
    yield ".. toctree::\n   :hidden:\n\n" + "".join(f"   names/{_file(x)}\n" for x in names)


def _file(name: str) -> str:
    """Some disks do not tell ``Heston`` from ``heston``."""
    return name if inspect.isclass(EXPORTS[name]) else f"{name}-function"


def _areas() -> Iterator[tuple[str, dict[str, list[str]]]]:
    left = {k: x for k, x in EXPORTS.items() if k.count(".") == 1}
    yield "The six interfaces", {"Subclass one of these": [NAMES[x] for x in INTERFACES]}
    left = {k: x for k, x in left.items() if x not in INTERFACES}
    for title, homes in AREAS.items():
        tables = {}
        for heading, modules in homes.items():
            prefixes = tuple(f"mcframe.{x}" for x in modules.split())
            tables[heading] = [k for k, x in left.items() if x.__module__.startswith(prefixes)]
            left = {k: x for k, x in left.items() if k not in tables[heading]}
        yield title, tables
    assert not left, f"no area has {list(left)}"
    for package, title in SUBPACKAGES.items():
        prefix = f"mcframe.{package}"
        yield title, {prefix: [k for k in EXPORTS if k.rpartition(".")[0] == prefix]}


def _write(app) -> None:
    pages = {f"names/{_file(name)}": _page(name, x) for name, x in EXPORTS.items()}
    for number, (title, tables) in enumerate(_areas()):
        pages[f"{number:02}-{title.lower().replace(' ', '-')}"] = _area(title, tables)
    texts = {GENERATED / f"{name}.rst": "\n".join(parts) for name, parts in pages.items()}
    (GENERATED / "names").mkdir(parents=True, exist_ok=True)
    for stale in set(GENERATED.rglob("*.rst")) - set(texts):
        stale.unlink()
    for file, text in texts.items():
        if not file.exists() or file.read_text() != text:
            file.write_text(text)


def _signature(app, what, name, thing, options, signature, annotation):
    """Sphinx would show a model's ``__new__``, and a default that attrs makes as NOTHING."""
    if what == "class" and "*args" in (signature or ""):
        parameters = inspect.signature(thing.__init__).parameters.values()
        own = [
            x.replace(annotation=x.empty) for x in parameters if x.name not in ("args", "kwargs")
        ]
        signature = str(inspect.Signature(own[1:]))
    return signature and signature.replace("=NOTHING", "=..."), annotation


def setup(app) -> dict[str, bool]:
    app.connect("builder-inited", _write)
    app.connect("autodoc-process-signature", _signature)
    return {"parallel_read_safe": True}

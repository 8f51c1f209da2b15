"""Programs written against a release keep working. Run this module to rewrite the pins."""

import importlib
import inspect

import attrs

from tests.support import ROOT

PINS = ROOT / "tests" / "public_api.txt"
MODULES = [
    "mcframe",
    *(
        f"mcframe.{x}"
        for x in ("analytic", "calibration", "plot", "randomness", "sampling", "testing")
    ),
]


def public_objects():
    top = importlib.import_module("mcframe")
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{module.__name__}.{name}", thing, module is not top and name in top.__all__


def signature(function):
    def shown(parameter):
        default = parameter.default
        if (
            not isinstance(default, bool | int | float | str | tuple | type(None))
            and default is not parameter.empty
        ):
            default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = map(shown, inspect.signature(function).parameters.values())
    return str(inspect.Signature(list(parameters))).replace("Ellipsis", "...")


def members(kind):
    """Documented methods and properties, wherever in the package they are inherited from."""
    for name in sorted(dir(kind)):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        member = vars(owner).get(name)
        doc = getattr(getattr(member, "__func__", member), "__doc__", None)
        is_ours = owner.__module__.startswith("mcframe") and not name.startswith("_")
        if (
            not is_ours
            or not doc
            or ":meta private:" in doc
            or (owner is not kind and owner in EXPORTED)
        ):
            continue
        if inspect.isroutine(member) and callable(getattr(kind, name)):
            yield name + signature(getattr(kind, name))
        elif hasattr(member, "__get__") and not inspect.ismemberdescriptor(member):
            yield name


EXPORTED = [thing for _, thing, _ in public_objects()]


def current():
    for name, thing, is_alias in public_objects():
        is_built_by_users = not inspect.isclass(thing) or (
            attrs.has(thing) and not inspect.isabstract(thing)
        )
        yield name + (signature(thing) if is_built_by_users and not is_alias else "")
        if inspect.isclass(thing) and not is_alias:
            yield from (f"{name}.{member}" for member in members(thing))


def test_names_and_signatures_are_as_pinned():
    assert list(current()) == PINS.read_text().splitlines()


def test_every_public_name_is_documented_with_an_example():
    assert [name for name, thing, _ in public_objects() if ">>>" not in (thing.__doc__ or "")] == []


if __name__ == "__main__":
    PINS.write_text("".join(f"{line}\n" for line in current()))

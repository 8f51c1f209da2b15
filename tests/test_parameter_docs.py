"""Every parameter of a public class, function or method is explained."""

import inspect
import re

import attrs

from tests.test_public_api import members, public_objects

ENTRY = re.compile(r"^([\w*][\w*, ]*?)(?: : .*)?\n {4}\S", re.MULTILINE)


def explained(thing):
    doc = inspect.getdoc(thing) or ""
    sections = re.findall(
        r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n\w+\n-|\Z)", doc, re.M | re.S
    )
    names = (name for entry in ENTRY.findall("\n".join(sections)) for name in entry.split(","))
    return {name.strip(" *") for name in names}


def callables():
    """Classes that the library builds, such as results, have attributes in place of parameters."""
    for name, thing, is_alias in public_objects():
        if is_alias:
            continue
        if not inspect.isclass(thing):
            yield name, thing
            continue
        is_result = "Attributes\n" in thing.__doc__ and "Parameters\n" not in thing.__doc__
        if attrs.has(thing) and not inspect.isabstract(thing) and not is_result:
            yield name, thing
        for member in (x.partition("(")[0] for x in members(thing) if "(" in x):
            yield f"{name}.{member}", getattr(thing, member)


def unexplained():
    for name, thing in callables():
        missing = [
            x for x in inspect.signature(thing).parameters if x not in {"self", *explained(thing)}
        ]
        if missing:
            yield name, thing, missing


def test_every_parameter_is_explained():
    assert {name: missing for name, _, missing in unexplained()} == {}

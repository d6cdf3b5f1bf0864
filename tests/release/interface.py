"""Describe the public interface as data. Run this file to print the record of a release."""

import contextlib
import inspect
import io
import json
import re

import ecoobs as eo
from ecoobs.cli import main

# The packages that are public themselves, and whose `__all__` is.
PACKAGES = {"": eo, "models.": eo.models, "papers.": eo.papers}


def signature(function):
    """Give each argument's name, kind and the text of its default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(cls, prefix):
    """Describe the methods and attributes that ecoobs gives a class."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("ecoobs"):
            for name in [*vars(base), *inspect.get_annotations(base)]:
                if not name.startswith("_"):
                    member = getattr(cls, name, None)
                    found[prefix + name] = signature(member) if callable(member) else None
    return found


def result_class(function):
    """Give the class of ecoobs that a function returns, if it is not a public name itself."""
    result = inspect.signature(function).return_annotation
    if isinstance(result, str):
        result = eval(result, inspect.unwrap(function).__globals__)
    ours = inspect.isclass(result) and result.__module__.startswith("ecoobs")
    return result if ours and result.__name__ not in eo.__all__ else None


def names():
    """Map each public name to its arguments, or to None if it takes none."""
    found = {}
    for prefix, package in PACKAGES.items():
        for name in package.__all__:
            member = getattr(package, name)
            # Only `observer` makes an Observer, and errors take what Python's own do.
            is_called = callable(member) and not re.match("Observer|Ecoobs", name)
            found[prefix + name] = signature(member) if is_called else None
            if inspect.isclass(member):
                found |= members(member, f"{prefix}{name}.")
            elif callable(member) and (result := result_class(member)):
                found |= members(result, f"{prefix}{name}().")
    return found


def help_text(*command):
    """Give what a command prints for --help."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def flags():
    """Map each command to its flags, each with the choices or placeholders of its values."""
    commands = re.search(r"\{([\w,]+)\}", help_text())[1].split(",")
    return {
        command: {
            flag: values.strip()
            for line in re.findall(r"(?m)^  (-\S.*?)(?:  |$)", help_text(*command.split()))
            for flag, values in re.findall(r"(--[\w-]+)((?: (?!-)\S+)*)", line.replace(", ", "  "))
        }
        for command in ["", *commands]
    }


if __name__ == "__main__":
    sections = {"names": names(), "flags": flags()}
    blocks = [
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in sections.items()
    ]
    print("{\n" + ",\n".join(blocks) + "\n}")

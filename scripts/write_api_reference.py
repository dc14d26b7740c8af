#!/usr/bin/env python3
"""Print docs/api.md, which is made from the docstrings of the public names."""

import inspect
import re
from typing import Any

import afbench

HEAD = """# API reference

`python scripts/write_api_reference.py > docs/api.md` makes this page from the docstrings. [Python](python.md) is the
introduction. The tests run every example."""


def signature(name: str, function: Any) -> str:
    parameters = [
        one.replace(annotation=inspect.Parameter.empty) for one in inspect.signature(function).parameters.values()
    ]
    return f"`afbench.{name}{inspect.Signature(parameters)}`"


def section(title: str, body: str) -> str:
    body = inspect.cleandoc("\n" + body)
    if title == "Example":
        return f"```pycon\n{body}\n```"
    if title == "Returns":
        return f"**Returns:** {body}"
    entries = (entry.split(": ", 1) for entry in re.sub(r"\n +", " ", body).splitlines())
    return "\n".join(f"- `{names.replace(', ', '`, `')}`: {text}" for names, text in entries)


def described(name: str) -> str:
    member = getattr(afbench, name)
    summary, *sections = re.split(r"\n\n(Args|Attributes|Returns|Example):\n", inspect.getdoc(member) or "")
    parts = [f"### {name}", *([signature(name, member)] if inspect.isfunction(member) else []), summary]
    parts += map(section, sections[::2], sections[1::2])
    methods = [
        f"- `{method}()`: {' '.join(function.__doc__.split())}"
        for method, function in vars(member).items()
        if (inspect.isfunction(function) or isinstance(function, classmethod))
        and function.__doc__
        and not method.startswith("_")
    ]
    return "\n\n".join([*parts, *(["\n".join(methods)] if methods else [])])


if __name__ == "__main__":
    functions = [name for name in afbench.__all__ if inspect.isfunction(getattr(afbench, name))]
    classes = [name for name in afbench.__all__ if inspect.isclass(getattr(afbench, name))]
    print("\n\n".join([HEAD, "## Functions", *map(described, functions), "## Classes", *map(described, classes)]))

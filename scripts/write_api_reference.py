#!/usr/bin/env python3
"""Print docs/api.md, which is made from the docstrings of the public names."""

import inspect
import re
from typing import Any

import afbench

HEAD = """# Python API

There is one function for each stage. A table goes in as a path or a DataFrame. Results print in a few lines, and give
DataFrames, in which pooled rates are the columns `pooled_recall` and so on.

```python
import afbench

tracks = afbench.filter_tracks(afbench.list_tracks("music")).kept
afbench.generate(tracks, "easy", difficulty="easy", chunks=100, seed=1)
found = afbench.match("easy", "easy.csv")

seconds = afbench.evaluate(matches=found.matches, dataset="easy").levels["seconds"]
print(seconds.tags.sort_values("pooled_recall").head())

strict = found.matches[found.matches["score"] >= 100]
print(afbench.compare(matches={"all": found.matches, "strict": strict}, dataset="easy").verdict)
```

Only the names below, and the fields of what they return, are public. They keep working in later releases. A fault
raises `afbench.AfbenchError`, with the message that the command would print. Notes go to the `afbench` logger as
warnings. Workers are threads, so a script needs no `__main__` guard.

## A matcher in Python

`run` and `match` take an object with `index` and `query`, or a function from samples to [embeddings](neural.md).

```python
import afbench


class Guesser:
    def index(self, paths):  # it is called for several catalogues in turn, and must forget the last
        self.first = paths[0]

    def query(self, path):
        times = {"reference_begin": 0, "reference_end": 5, "query_begin": 0, "query_end": 5}
        return [{"reference_id": self.first, **times, "score": 1}]


board = afbench.run("music", "guesses", matchers={"mine": Guesser()}, only="easy")
print(board.to_markdown())  # or to_latex(); in a notebook, `board` shows as a table
```

`python scripts/write_api_reference.py > docs/api.md` makes this page from the docstrings. The tests run every
example."""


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

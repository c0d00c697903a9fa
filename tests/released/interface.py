"""Describes the public interface. At a release, `python -m tests.released.interface COMMIT.json` records it."""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

from jaxpf.cli import _parser

PUBLIC = ["", ".cli", ".exact", ".io", ".limit", ".models", ".online", ".plots", ".resampling", ".smoothing"]
PUBLIC += [".distributions", ".twisting"]


def describe():
    """Each public name and each command's option, with the facts about it that a program can rely on."""
    found = {}
    for module in (importlib.import_module(f"jaxpf{name}") for name in PUBLIC):
        for name in module.__all__:
            found |= _describe(f"{module.__name__}.{name}", getattr(module, name))
    (commands,) = (action.choices for action in _parser()._actions if action.dest == "command")
    for command, parser in {"": _parser(), **commands}.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                facts = {"nargs": action.nargs, "default": str(action.default), "required": action.required}
                found[f"jaxpf {command} {flag}"] = facts | {"members": sorted(map(str, action.choices or []))}
    return found


def breaks(old, new):
    """What a program written against `old` could no longer do. Members and optional parameters may be added."""
    for name, facts in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        for fact, value in facts.items():
            keeps = {"members": _has_all, "parameters": _takes_all}.get(fact, lambda old, new: old == new)
            if fact == "module":
                if not _is_importable(value, name):
                    yield f"{name} is gone from {value}"
            elif fact not in new[name] or not keeps(value, new[name][fact]):
                yield f"{name} has other {fact}"


def _describe(name, value):
    if inspect.ismodule(value):
        return {name: {}}
    if not callable(value):
        return {name: {"members": sorted(value)}}
    facts = {"module": value.__module__, "parameters": _parameters(value)}
    if not inspect.isclass(value):
        return {name: facts}
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    own = (member for base in value.__mro__ if base.__module__.startswith("jaxpf") for member in vars(base))
    facts["members"] = sorted(member for member in {*fields, *own} if not member.startswith("_"))
    if issubclass(value, tuple):
        facts["unpacks"] = list(value._fields)
    methods = [member for member in facts["members"] if inspect.isfunction(getattr(value, member, None))]
    return {name: facts} | {f"{name}.{m}": {"parameters": _parameters(getattr(value, m))} for m in methods}


def _parameters(fn):
    """Each as "name kind" or "name kind default"."""
    default = lambda p: "" if p.default is p.empty else f" {p.default!r}"
    return [f"{p.name} {p.kind.name.lower()}{default(p)}" for p in inspect.signature(fn).parameters.values()]


def _is_importable(module, name):
    home, _, name = name.rpartition(".")
    return getattr(importlib.import_module(module), name, None) is getattr(importlib.import_module(home), name)


def _has_all(old, new):
    return set(old) <= set(new)


def _takes_all(old, new):
    # One that was required may gain a default.
    new = [required if (required := " ".join(parameter.split(" ")[:2])) in old else parameter for parameter in new]
    positional = [parameter for parameter in old if " positional" in parameter]
    optional = all(parameter.count(" ") > 1 or " var_" in parameter for parameter in set(new) - set(old))
    return _has_all(old, new) and new[: len(positional)] == positional and optional


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(facts, ensure_ascii=False)}" for name, facts in describe().items())
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")

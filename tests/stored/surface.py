"""What programs may rely on, as plain data. Run under a release, this prints its `surface.json`."""

import enum
import inspect
import json
import typing

import pydantic
import typer

import sdr_jpve
from sdr_jpve.cli.app import app


def surface():
    """`calls` has the arguments of everything callable, and `names` what else must exist."""
    calls, names = {}, []
    for name in sdr_jpve.__all__:
        thing = getattr(sdr_jpve, name)
        if not inspect.isclass(thing):
            calls[name] = _arguments(thing)
        elif issubclass(thing, enum.Enum):
            names += [f"{name}.{member.name} = {member.value}" for member in thing]
        elif issubclass(thing, Exception):
            names += [f"{name} is a {base.__name__}" for base in thing.__mro__]
        else:
            if issubclass(thing, pydantic.BaseModel):
                names += _keys(name, thing)
            elif typing.Protocol not in thing.__bases__:
                calls[name] = _arguments(thing)
            for member, value in _members(thing):
                if callable(value):
                    calls[f"{name}.{member}"] = _arguments(value)
                else:
                    names.append(f"{name}.{member}")
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        name = f"sdr-jpve {name}".strip()
        calls[name] = [words for parameter in command.params for words in _flags(parameter)]
        names += [f"{name} {p.opts[0]} repeats" for p in command.params if p.multiple]
    return {"calls": calls, "names": sorted(set(names))}


def _members(kind):
    for base in kind.__mro__:
        if base.__module__.startswith("sdr_jpve"):
            for name in sorted({*vars(base), *inspect.get_annotations(base)}):
                special = name in ("__iter__", "__enter__", "__exit__")
                if special or not name.startswith(("_", "model_")):
                    yield name, getattr(kind, name, None)


def _arguments(function):
    """Each as Python writes it, without its type. A keyword-only one starts with `--`."""
    found = []
    for p in inspect.signature(function).parameters.values():
        text = str(p.replace(annotation=p.empty))
        found.append(f"--{text}" if p.kind is p.KEYWORD_ONLY else text)
    return found


def _flags(parameter):
    """In the same form: an argument or each name of an option, and `=` unless it is required."""
    # A target that is left out is standard output, whichever way the default is written.
    default = None if parameter.default == "-" else parameter.default
    default = "" if parameter.required else f"={default}"
    if parameter.param_type_name == "argument":
        return [f"argument{default}"]
    value = "" if parameter.is_flag else " VALUE"
    return [f"{flag}{value}{default}" for flag in parameter.opts + parameter.secondary_opts]


def _keys(prefix, table):
    for key, field in table.model_fields.items():
        yield f"{prefix}.{key}"
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
                yield from _keys(f"{prefix}.{key}", kind)


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))

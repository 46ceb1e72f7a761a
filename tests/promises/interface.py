"""Lists the public interface as facts, one a line, so that an addition removes no line."""

import dataclasses
import dis
import importlib
import inspect
import typing

import click

import ofc.cli
import ofcd.cli

MODULES = ("ofc", "ofc.lab", "ofc.lab.calls", "ofcproto.laws")
# The classes that a program makes itself. It is given the instances of the others.
CONSTRUCTED = ("ofcproto.laws.", "ofc.Allowance")
_PLAIN = (bool, int, float, str, type(None))


def signature_facts(name, function):
    parameters = inspect.signature(function).parameters.values()
    if inspect.iscoroutinefunction(function):
        yield f"{name} is awaited"
    for position, each in enumerate(parameters):
        if each.kind is each.VAR_KEYWORD:
            for options in typing.get_args(typing.get_type_hints(function).get(each.name)):
                yield from (f"{name} takes {key}=" for key in options.__annotations__)
        elif each.name != "self" and each.kind is not each.VAR_POSITIONAL:
            if each.kind is not each.POSITIONAL_ONLY:
                yield f"{name} takes {each.name}="
            if each.kind is not each.KEYWORD_ONLY:
                yield f"{name} takes {each.name} at {position}"
            if isinstance(each.default, _PLAIN):
                yield f"{name} defaults {each.name} to {each.default!r}"
    variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    needed = [p.name for p in parameters if p.default is p.empty and p.kind not in variadic]
    yield from (f"{name} needs {each}" for each in needed if each != "self")


def members(kind):
    """The attributes of a class's instances, with those that only `__init__` sets."""
    names = set(dir(kind))
    for base in kind.__mro__:
        names.update(inspect.get_annotations(base))
        if inspect.isfunction(base.__init__):
            steps = dis.get_instructions(base.__init__)
            names.update(step.argval for step in steps if step.opname == "STORE_ATTR")
    return sorted(name for name in names if not name.startswith("_"))


def class_facts(name, kind, is_documented):
    for base in kind.__mro__[1:-1]:
        if base.__name__ in ("OfcError", "Algorithm", "Periodic", "SourceLaw", "Exception"):
            yield f"{name} derives from {base.__name__}"
    if name.startswith(CONSTRUCTED) and (dataclasses.is_dataclass(kind) or issubclass(kind, tuple)):
        yield from signature_facts(name, kind)
    for member in filter(is_documented, members(kind)):
        yield f"{name}.{member} exists"
        value = getattr(kind, member, None)
        if inspect.isfunction(value) or inspect.ismethod(value):
            yield from signature_facts(f"{name}.{member}", value)


def library_facts(is_documented=lambda member: True):
    for module in map(importlib.import_module, MODULES):
        for short_name in module.__all__:
            name, value = f"{module.__name__}.{short_name}", getattr(module, short_name)
            yield f"{name} exists"
            if inspect.isclass(value):
                yield from class_facts(name, value, is_documented)
            else:
                yield from signature_facts(name, value)


def command_facts(name, command):
    yield f"{name} exists"
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for position, each in enumerate(arguments):
        yield f"{name} takes argument {position}"
        if each.nargs < 0:
            yield f"{name} repeats argument {position}"
        if each.required:
            yield f"{name} needs argument {position}"
    for each in command.params:
        for flag in each.opts if isinstance(each, click.Option) and not each.hidden else ():
            yield f"{name} takes {flag}" + ("" if each.is_flag else " VALUE")
            if each.multiple:
                yield f"{name} repeats {flag}"
            if each.required:
                yield f"{name} needs {flag}"
            if each.envvar:
                yield f"{name} reads {flag} from {each.envvar}"
            if each.show_default and isinstance(each.default, int | float | str):
                yield f"{name} defaults {flag} to {each.default}"
            for choice in getattr(each.type, "choices", ()):
                yield f"{name} takes {flag} {choice}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for child in command.list_commands(context):
            yield from command_facts(f"{name} {child}", command.get_command(context, child))


def all_command_facts():
    yield from command_facts("$ ofc", ofc.cli.main)
    yield from command_facts("$ ofcd", ofcd.cli.main)

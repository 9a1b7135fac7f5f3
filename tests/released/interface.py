"""The public interface as plain data, and what counts as a break of it."""

import argparse
import importlib
import inspect
from unittest import mock

SPECIAL = ("__init__", "__call__", "__getitem__", "__iter__", "__len__")
REQUIRED = "required"


def ours(thing):
    return getattr(thing, "__module__", "").startswith("gps_torch")


def parameters(function):
    """[name, kind, default] for each parameter."""

    def default(parameter):
        if parameter.default is parameter.empty:
            return "()" if parameter.kind.name.startswith("VAR_") else REQUIRED
        return getattr(parameter.default, "__name__", None) or repr(parameter.default)

    return [[p.name, p.kind.name, default(p)] for p in inspect.signature(function).parameters.values()]


def describe(thing):
    """A function's parameters, whether a property can be set, or a class with the members that we wrote."""
    if inspect.isclass(thing):
        written = {name for base in thing.__mro__ if ours(base) for name in vars(base)}
        names = sorted(name for name in written if name in SPECIAL or not name.startswith("_"))
        return {
            "bases": [base.__name__ for base in thing.__mro__[1:]],
            "fields": list(getattr(thing, "_fields", ())) if issubclass(thing, tuple) else [],
            "members": {name: describe_member(thing, name) for name in names},
        }
    if inspect.isroutine(thing):
        return {"parameters": parameters(thing)}
    return {"settable": True} if isinstance(thing, property) and thing.fset else {}


def describe_member(owner, name):
    member = inspect.getattr_static(owner, name)
    is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
    return describe(getattr(owner, name) if is_method else member if isinstance(member, property) else None)


def keeps_parameters(old, new):
    """Whether every call that suited the old parameters means the same under the new ones."""
    new = [[*p[:2], REQUIRED] if [*p[:2], REQUIRED] in old else p for p in new]  # A default may be gained.
    positional = [[p for p in each if p[1].startswith("POSITIONAL")] for each in (old, new)]
    has_star = any(kind == "VAR_POSITIONAL" for _, kind, _ in old)
    kept = positional[1] if has_star else positional[1][: len(positional[0])]
    added = [p for p in new if p not in old]
    return kept == positional[0] and all(p in new for p in old) and all(p[2] != REQUIRED for p in added)


def breaks(old, thing, name):
    """Yield each way in which ``thing`` no longer does what the description ``old`` promises."""
    if "members" not in old:
        yield from _changes(old, describe(thing), name)
        return
    if lost := set(old["bases"]) - {base.__name__ for base in thing.__mro__}:
        yield f"{name} is no longer a {sorted(lost)}"
    if old["fields"] and old["fields"] != list(thing._fields):
        yield f"{name} no longer unpacks as {old['fields']}"
    annotated = {field for base in thing.__mro__ for field in inspect.get_annotations(base)}
    for member, promise in old["members"].items():
        if hasattr(thing, member):
            yield from _changes(promise, describe_member(thing, member), f"{name}.{member}")
        elif "parameters" in promise or member not in annotated:
            yield f"{name}.{member} is gone"


def _changes(old, new, name):
    if old.keys() - new.keys() or ("parameters" in old) != ("parameters" in new):
        yield f"{name} was {old or 'an attribute'}, and is {new or 'an attribute'}"
    elif "parameters" in old and not keeps_parameters(old["parameters"], new["parameters"]):
        yield f"{name} took {old['parameters']}, and takes {new['parameters']}"


def flags(command):
    """The options of ``python -m command``. It is stopped as it reads them."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = InterruptedError
        try:
            importlib.import_module(command).main()
        except InterruptedError:
            actions = parse.call_args.args[0]._actions
    return {
        flag: {
            "nargs": action.nargs,
            "type": getattr(action.type, "__name__", None),
            "default": str(action.default),
            "required": action.required and bool(action.option_strings or action.nargs != "*"),
            "choices": action.choices and list(action.choices),
        }
        for action in actions
        for flag in action.option_strings or [action.dest]
        if action.dest != "help"
    }


def flag_breaks(old, new):
    """Yield each flag that is gone or means something else, and each new one that is required."""
    for flag, was in old.items():
        now = new.get(flag, {"choices": None})
        fewer = now["choices"] is not None and not set(was["choices"]) <= set(now["choices"])
        if fewer or now | {"choices": None} != was | {"choices": None}:
            yield flag
    yield from (flag for flag in new.keys() - old.keys() if new[flag]["required"])

"""What a program can use of cellreach, as plain data."""

import inspect
import pkgutil

import typer

import cli

_PLAIN = (type(None), bool, int, float, str)


def find(name):
    """The object of a name such as `reach:Run.save`. A dataclass field without a default gives None."""
    owner, dot, last = name.rpartition(".") if "." in name.partition(":")[2] else (name, "", "")
    found = pkgutil.resolve_name(owner)
    if dot and not hasattr(found, last) and last in fields_of(found):
        return None
    return getattr(found, last) if dot else found


def fields_of(kind):
    """The attributes that instances have: declared, or set by a constructor."""
    names = []
    for base in getattr(kind, "__mro__", ()):
        names += vars(base).get("__annotations__", {})
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            names += constructor.__code__.co_names
    return names


def arguments(function):
    """Each argument as `name`, `name=default` or `*name`. A bare `*` comes before the keyword-only ones."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = repr(parameter.default) if isinstance(parameter.default, _PLAIN) else "..."
        words.append(stars + parameter.name + f"={default}" * (parameter.default is not parameter.empty))
    return words


def commands(command=None, path="cellreach"):
    """For each command, its arguments in order and each spelling of its flags. A `!` marks a required one."""
    command = command or typer.main.get_command(cli.app)
    words = {path: []}
    for parameter in command.params:
        names = parameter.opts if parameter.param_type_name == "option" else ["ARGUMENT"]
        words[path] += [name + "!" * parameter.required for name in names]
    for name, inner in getattr(command, "commands", {}).items():
        words |= commands(inner, f"{path} {name}")
    return words


def routes(document):
    """For each route of an OpenAPI document, the fields that it takes; and each answer's fields."""
    words = {}
    for path, methods in document["paths"].items():
        for method, route in methods.items():
            taken = {item["name"]: item["required"] for item in route.get("parameters", ())}
            for content in route.get("requestBody", {}).get("content", {}).values():
                schema = content["schema"]
                schema = document["components"]["schemas"].get(schema.get("$ref", "").split("/")[-1], schema)
                taken |= {name: name in schema.get("required", ()) for name in schema.get("properties", ())}
            words[f"{method.upper()} {path}"] = [name + "!" * required for name, required in taken.items()]
    return words | {
        name: list(schema["properties"]) for name, schema in document["components"]["schemas"].items()
    }

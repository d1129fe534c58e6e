"""Programs written against the first release keep working.

data/interface.json lists what that release's documentation names, as `surface` described it there.
Never make it again: more may be added to the product, but nothing in it may be lost.
"""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from reach.service import Limits
from reach.service.app import create_app
from tests.released import surface

RELEASED = json.loads((Path(__file__).parent / "data" / "interface.json").read_text())
ALSO_CALLED = {("reach:Run", "grid"): "certificate"}
"""An argument whose place has another name now. The old one is still a keyword."""


def lost_arguments(name, released, function):
    """How a call that was right for the released arguments may now fail, or mean something else."""
    now, old = surface.arguments(function), released.split()
    defaults = dict(word.partition("=")[::2] for word in now)
    in_order = [key for key in defaults if key.isidentifier()]
    star = next((k for k, word in enumerate(old) if word[0] == "*"), len(old))
    lost = []
    for place, (key, _, default) in enumerate(word.partition("=") for word in old):
        if key == "*":
            continue
        if key[0] == "*":
            if not any(other.count("*") == key.count("*") and other != "*" for other in defaults):
                lost.append(f"{key} is gone")
        elif key not in defaults:
            lost.append(f"{key} is gone")
        elif place < star and list(defaults)[place] != ALSO_CALLED.get((name, key), key):
            lost.append(f"{key} has moved")
        elif default and (not defaults[key] or default not in ("...", defaults[key])):
            lost.append(f"the default of {key} has changed")
    known = {word.partition("=")[0] for word in old}
    return lost + [f"{key} is new and required" for key in in_order if key not in known and not defaults[key]]


def lost_words(released, now):
    """Words of a command or a route that are gone, and those that are newly required."""
    old = released.split()
    names = [word.rstrip("!") for word in now]
    gone = [word for word in old if names.count(word.rstrip("!")) < old.count(word)]
    return gone + [word for word in now if word.endswith("!") and now.count(word) > old.count(word)]


def test_every_documented_name_imports_and_takes_its_arguments():
    lost = {}
    for name, released in RELEASED["names"].items():
        try:
            found = surface.find(name)
        except (ImportError, AttributeError) as error:
            lost[name] = [str(error)]
        else:
            lost[name] = [] if released is None else lost_arguments(name, released, found)
    assert len(lost) > 500 and not {name: how for name, how in lost.items() if how}


@pytest.mark.parametrize("part", ["commands", "routes"])
def test_every_command_and_route_takes_what_it_took(part):
    if part == "commands":
        now = surface.commands()
    else:
        now = surface.routes(create_app(SimpleNamespace(limits=Limits()))._app.openapi())
    assert not RELEASED[part].keys() - now.keys()
    lost = {name: lost_words(words, now[name]) for name, words in RELEASED[part].items()}
    assert not {name: how for name, how in lost.items() if how}


@pytest.mark.parametrize(
    ("function", "lost"),
    [
        (lambda a, b=1, *, c=None, **more: 0, []),
        (lambda a, b=1, new=0, *, c=None, newer=0, **rest: 0, []),
        (lambda a=0, b=1, c=None, **more: 0, []),
        (lambda a, *, c=None, **more: 0, ["b is gone"]),
        (lambda a, b=1, *, c=None: 0, ["**more is gone"]),
        (lambda a, new=0, b=1, *, c=None, **more: 0, ["b has moved"]),
        (lambda a, *, b=1, c=None, **more: 0, ["b has moved"]),
        (lambda a, b=2, *, c=None, **more: 0, ["the default of b has changed"]),
        (lambda a, b=1, *, c, **more: 0, ["the default of c has changed"]),
        (lambda a, b=1, *, c=None, new, **more: 0, ["new is new and required"]),
    ],
)
def test_only_an_optional_addition_passes(function, lost):
    assert lost_arguments("f", "a b=1 * c=None **more", function) == lost


def test_a_lost_flag_or_a_newly_required_one_is_noticed():
    assert lost_words("ARGUMENT! --a --b!", ["ARGUMENT!", "ARGUMENT", "--a", "--b", "--new"]) == []
    assert lost_words("ARGUMENT! --a --b", ["ARGUMENT!", "ARGUMENT!", "--b!"]) == [
        "--a",
        *["ARGUMENT!"] * 2,
        "--b!",
    ]

"""Prove what a system under a neural-network controller will do. docs/python-api.md lists these names.

They are those of `reach`. Here a function also takes a built-in name or a path in place of a problem, a run
or a network, and long work shows its progress.
"""

import importlib.util
import os

import lazy_loader

for _name, _file in (("partition", "jit.py"), ("reach", "floats.py"), ("systems", "mountain-car.toml")):
    _origin = getattr(importlib.util.find_spec(_name), "origin", None)
    if _origin and not os.path.exists(os.path.join(os.path.dirname(_origin), _file)):
        raise ImportError(f"{_origin} hides cellreach's own package '{_name}'. Give it another name.")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

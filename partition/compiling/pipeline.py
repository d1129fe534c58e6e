"""Numba's compiler, less the work that it would do twice.

Numba optimises each function and makes machine code of it, then links it into its caller and does both again.
Here a callee stays as it was lowered, until the kernel that Python calls is complete.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from types import CodeType, SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, inline_closurecall, typed_passes, types, untyped_passes, utils
from numba.core.compiler_machinery import register_pass


class _Kernel(codegen.JITCodeLibrary):
    _linking_libraries: list[Any]

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module include these."""
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        _link(self._final_module, self._linking_libraries)
        self._linking_libraries = []
        super().finalize()


class _Callee(_Kernel):
    """Bitcode alone. It has no address, and its kernel links in whatever it calls."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()
        return 0

    def _get_module_for_linking(self) -> Any:
        """With its callees, for a caller that Numba's own pipeline compiles."""
        _link(module := super()._get_module_for_linking().clone(), self._linking_libraries)
        return module


def _link(module: Any, libraries: list[Any]) -> None:
    for each in _callers_first(libraries):
        alone: Any = super(_Callee, each) if isinstance(each, _Callee) else each
        module.link_in(alone._get_module_for_linking(), preserve=True)


def _callers_first(libraries: list[Any]) -> list[Any]:
    """These and what they call. The linker leaves out a function that nothing before it has asked for."""
    finished: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in finished:
            for callee in library._linking_libraries if isinstance(library, _Callee) else ():
                visit(callee)
            finished[library] = None

    for library in libraries:
        visit(library)
    return list(reversed(finished))


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """The compiler's lock is held, so no other thread's compilation sees the change."""
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@register_pass(mutates_CFG=True, analysis_only=False)
class _PasteSections(untyped_passes.InlineInlinables):
    """Numba copies a section twice, and all its variables again for each block. It has no other use for
    the original, which it has just made."""

    _name = "cellreach_paste_sections"

    def run_pass(self, state: Any) -> Any:
        with _replaced(inline_closurecall, "copy", SimpleNamespace(copy=copy.copy, deepcopy=lambda x: x)):
            return super().run_pass(state)


_type_call = types.BaseFunction.get_call_type
_signatures: dict[Any, Any] = {}


def _type_call_once(function: Any, context: Any, args: Any, keywords: Any) -> Any:
    """Numba tries dozens of rules on each `a + b`, in every round of typing and again as it lowers."""
    plain = not keywords and all(isinstance(x, types.Number | types.Boolean) for x in args)
    if not (plain and function.typing_key in utils.OPERATORS_TO_BUILTINS):
        return _type_call(function, context, args, keywords)
    if (key := (function, tuple(args))) not in _signatures:
        _signatures[key] = _type_call(function, context, args, keywords)
    return _signatures[key]


class Compiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        with _replaced(types.BaseFunction, "get_call_type", _type_call_once):
            return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        state = self.state
        kind = _Callee if state.flags.no_cpython_wrapper else _Kernel
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (passes,) = super().define_pipelines()
        idle = [typed_passes.NopythonRewrites]  # It fuses expressions of whole arrays, and kernels use loops.
        if not any(isinstance(constant, CodeType) for constant in state.func_id.code.co_consts):
            idle.append(untyped_passes.InlineClosureLikes)
        own = {untyped_passes.InlineInlinables: _PasteSections}
        passes.passes = [(own.get(each, each), title) for each, title in passes.passes if each not in idle]
        passes.finalize()
        return [passes]

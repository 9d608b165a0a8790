"""Hash a function or an object by all that its results can depend on.

A function counts with its code, its defaults, and the variables that it takes from around it. So
two closures of one function differ if their values do, and a kept result is outdated by an edit of
its own code or of the user's code that it calls. Code of installed libraries counts by name alone.
"""

import contextlib
import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from common.caches import ByteCache

_OUR_PACKAGES = ("bs_server", "common", "gmmfb", "mt_client")
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, Path)
# Programs collect logs and results in lists and sets. So each counts as it was when first seen.
_first_seen: ByteCache[tuple[Any, str]] = ByteCache(2**26)


def _is_library(definition: type | FunctionType) -> bool:
    module = definition.__module__ or ""
    if module.partition(".")[0] in (*_OUR_PACKAGES, *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    return module != "__main__" and file is not None and str(file).startswith(_LIBRARY_FOLDERS)


def _all_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _all_code(constant)


def _outer_variables(function: FunctionType) -> dict[str, Any]:
    """Return the variables of enclosing scopes and of the module that a function only reads."""
    steps = [step for code in _all_code(function.__code__) for step in dis.get_instructions(code)]
    variables = {}
    if not _is_library(function):
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        variables = {name: function.__globals__.get(name) for name in sorted(read)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It has no value yet.
            variables[name] = cell.cell_contents
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return {name: value for name, value in variables.items() if name not in written}


class _Walk:
    """Goes through everything that a value refers to.

    Attributes:
        words: the names and the strings in all of the user's code that it has met.
    """

    def __init__(self) -> None:
        self.words: set[str] = set()
        # It holds the values, so that no id is used twice.
        self._seen: dict[int, tuple[Any, str]] = {}

    def _parts(self, value: Any) -> Any:
        """Return what stands for a value, as other values."""
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, CodeType):
            self.words.update(
                value.co_names, filter(lambda text: isinstance(text, str), value.co_consts)
            )
            return value.co_code, value.co_names, value.co_consts
        if isinstance(value, FunctionType):
            if _is_library(value) and not value.__closure__:
                return value.__module__, value.__qualname__
            return value.__code__, value.__defaults__, value.__kwdefaults__, _outer_variables(value)
        if isinstance(value, type):
            if _is_library(value):
                return value.__module__, value.__qualname__
            members = {
                name: member
                for name, member in vars(value).items()
                if callable(member) or not name.startswith("__")
            }
            return value.__qualname__, value.__bases__, members
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, staticmethod | classmethod):
            return value.__func__
        if isinstance(value, property):
            return value.fget
        if isinstance(value, partial):
            return value.func, value.args, value.keywords
        if hasattr(type(value), "_stands_for"):
            return value._stands_for()
        if hasattr(type(value), "detach") and hasattr(type(value), "cpu"):  # A PyTorch tensor.
            return np.asarray(value.detach().cpu().tolist())
        try:  # Any other object is what pickle would save of it.
            reduced = value.__reduce_ex__(4)
        except Exception:
            return type(value)
        if isinstance(reduced, str):
            return reduced
        return tuple(tuple(part) if isinstance(part, Iterator) else part for part in reduced)

    def _text_of_object(self, value: Any) -> str:
        if isinstance(value, dict):
            return self.text(tuple(value.items()))
        if isinstance(value, frozenset):
            return key_of(*sorted(map(self.text, value)))
        if not isinstance(value, list | set):
            return self.text(self._parts(value))
        if (first := _first_seen.get(id(value))) is None:
            content = tuple(value) if isinstance(value, list) else frozenset(value)
            first = _first_seen.put(id(value), (value, self.text(content)))
        return first[1]

    def text(self, value: Any) -> str:
        """Return a text that differs for values that differ."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, tuple):
            return key_of(*map(self.text, value))
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"  # For a value that refers to itself.
            self._seen[id(value)] = value, self._text_of_object(value)
        return self._seen[id(value)][1]


def key_of(*parts: object) -> str:
    """Hash values, by their `repr`, into a name for a file."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def fingerprint(*values: object) -> str:
    """Hash functions, classes and data into a name for a file."""
    return _Walk().text(values)


def words_in(value: object) -> set[str]:
    """Return the attribute names and the strings in the user's code behind a function or object."""
    walk = _Walk()
    walk.text(value)
    return walk.words


@cache
def release_fingerprint() -> str:
    """Hash our own source, so that no result that was kept outlives an upgrade."""
    root = Path(__file__).parents[2]
    files = sorted(file for package in _OUR_PACKAGES for file in (root / package).rglob("*.*"))
    return key_of(
        *(
            hashlib.sha256(file.read_bytes()).digest()
            for file in files
            if file.suffix in (".py", ".toml")
        )
    )

"""The variables that all copies of a user's part have in common: its class's and its module's."""

import contextlib
import inspect
import io
import pickle
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from gmmfb.fitting.disk_cache import OUR_PACKAGES
from gmmfb.parts.copying import Copier

_LARGEST_BUFFER_BYTES = 2**24  # A larger array is taken for weights, and is not watched.
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_UNSET = "unset"


class Variable(NamedTuple):
    """A name in a module's dict, in a class or in a closure's cell, and how a message calls it."""

    owner: Any
    name: str
    words: str

    def get(self) -> Any:
        """Return its value."""
        if isinstance(self.owner, dict):
            return self.owner.get(self.name, _UNSET)
        if isinstance(self.owner, type):
            return vars(self.owner).get(self.name, _UNSET)
        try:
            return getattr(self.owner, self.name)
        except ValueError:  # The cell is empty.
            return _UNSET

    def set(self, value: Any) -> None:
        """Give it a value."""
        if isinstance(self.owner, dict):
            self.owner[self.name] = value
        else:
            setattr(self.owner, self.name, value)


def _is_users(value: Any) -> bool:
    """Tell whether a class, a function or a module is neither ours nor a library's."""
    if isinstance(value, FunctionType):
        module, file = value.__module__, value.__code__.co_filename
    else:
        module = getattr(value, "__module__", None) or value.__name__
        try:
            file = str(inspect.getfile(value))  # `runpy` may have made it a Path.
        except (OSError, TypeError):  # It is built in, or a plug-in's or a notebook's class.
            return isinstance(value, type) and module != "builtins"
    return (module or "").partition(".")[0] not in OUR_PACKAGES and not file.startswith(_LIBRARIES)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(one) for one in code.co_consts if isinstance(one, CodeType))
    return set(code.co_names).union(*inner)


def variables_of(part: Any) -> list[Variable]:
    """List the variables outside a part that its methods, and their helpers, can reach."""
    found: dict[tuple[int, str], Variable] = {}
    names: set[str] = set()
    waiting: list[Any] = [type(part)]
    seen: dict[int, Any] = {}
    while waiting:
        code = waiting.pop()
        code = getattr(code, "__func__", code)
        if id(code) in seen or not _is_users(code):
            continue
        seen[id(code)] = code
        if isinstance(code, FunctionType):
            names |= (used := _names_in(code.__code__))
            reached = [
                Variable(code.__globals__, name, f"the module's variable {name}") for name in used
            ]
            cells = zip(code.__code__.co_freevars, code.__closure__ or (), strict=True)
            reached += [
                Variable(cell, "cell_contents", f"the variable {name}") for name, cell in cells
            ]
            reached.append(Variable(code, "__defaults__", f"a default argument of {code.__name__}"))
        elif isinstance(code, type):
            waiting += code.__bases__
            own = (
                name
                for name in vars(code)
                if name == "__init__" or not name.startswith(("__", "_abc"))
            )
            reached = [Variable(code, name, f"the class attribute {name}") for name in own]
        else:
            own = (name for name in vars(code) if name in names)
            reached = [
                Variable(vars(code), name, f"the variable {code.__name__}.{name}") for name in own
            ]
        for variable in reached:
            value = variable.get()
            if isinstance(getattr(value, "__func__", value), type | FunctionType | ModuleType):
                waiting.append(value)
            else:
                found[id(variable.owner), variable.name] = variable
    return list(found.values())


def _digest(value: Any, copier: Copier) -> bytes:
    file = io.BytesIO()

    class Pickler(pickle.Pickler):
        def persistent_id(self, member: Any) -> int | None:
            is_code = isinstance(member, type | FunctionType | ModuleType)
            return id(member) if is_code or copier.is_shared(member) else None

    with contextlib.suppress(Exception):  # What was written until then still shows most changes.
        Pickler(file).dump(value)
    return file.getvalue()


class SharedState:
    """Notes a part's shared variables before any terminal has run, and can bring those back."""

    def __init__(self, part: Any) -> None:
        self._part = part
        self._before = {(id(one.owner), one.name): self._noted(one) for one in variables_of(part)}

    @staticmethod
    def _noted(variable: Variable) -> tuple[Copier, Any, bytes]:
        copier = Copier(value := variable.get(), _LARGEST_BUFFER_BYTES)
        return copier, copier.copy(value), _digest(value, copier)

    def changed(self) -> list[Variable]:
        """List the variables that are new, or are no longer what they were."""
        changed = []
        for variable in variables_of(self._part):
            noted = self._before.get((id(variable.owner), variable.name))
            if noted is None or _digest(variable.get(), noted[0]) != noted[2]:
                changed.append(variable)
        return changed

    @contextlib.contextmanager
    def as_before(self, variables: list[Variable]) -> Iterator[None]:
        """Give some variables copies of their first values for a while."""
        present = [variable.get() for variable in variables]
        for variable in variables:
            noted = self._before.get((id(variable.owner), variable.name))
            variable.set(noted[0].copy(noted[1]) if noted else None)
        try:
            yield
        finally:
            for variable, value in zip(variables, present, strict=True):
                variable.set(value)

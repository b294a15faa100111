"""Digests of objects in memory, which tell `evaluate` whether two calls ran the same thing.

Data count by their whole content. A user's function counts by its code and by all that the code can
reach: defaults, closure and global variables. Installed code counts by its name. Any other object
counts by what pickle would save of it, or else by its identity.
"""

import copyreg
import dis
import hashlib
import importlib.util
import sys
import sysconfig
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from flexlib.io.digests import digest, file_digest

_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
# The last protocol in which objects give their data as plain bytes.
_PICKLE_PROTOCOL = 4
# A lock has no bearing on a result, and pickle refuses it.
_LOCK_TYPES = (type(threading.Lock()), type(threading.RLock()))
# Python's own entries in a class. Some of them appear only once the class has been used.
_CLASS_BOOKKEEPING = {
    "__annotations__",
    "__dataclass_fields__",
    "__dataclass_params__",
    "__dict__",
    "__doc__",
    "__firstlineno__",
    "__module__",
    "__slotnames__",
    "__weakref__",
    "_abc_impl",
}
# By `id`, for each object that hides its state: what returns the object, and its random token.
_IDENTITY_TOKENS: dict[int, tuple[Callable[[], Any], str]] = {}


def object_digest(value: Any) -> str:
    """Return a short hash that is equal for two values only if they hold the same code and data."""
    try:
        return digest(_Hasher().hash(value))
    except RecursionError:  # What is nested too deeply to compare must not pass for equal.
        return digest(uuid.uuid4().hex)


class _Hasher:
    """Hashes a graph of objects, in which an object may occur twice or hold itself."""

    def __init__(self) -> None:
        # By `id`. The object is kept with its hash, so that no other can take its id.
        self._hashes: dict[int, tuple[Any, bytes]] = {}

    def hash(self, value: Any) -> bytes:
        """Return the SHA-256 of a value's type and content."""
        content = _plain_content(value)
        if content is not None:
            return _sha256(type(value).__name__.encode(), _sha256(content))
        if id(value) in self._hashes:
            return self._hashes[id(value)][1]

        # Until the value is hashed, a part that leads back to it gets this placeholder.
        placeholder = _sha256(f"object {len(self._hashes)}".encode())
        self._hashes[id(value)] = (value, placeholder)
        part_hashes = [self.hash(part) for part in _parts(value)]
        if type(value) in (set, frozenset):
            part_hashes.sort()
        result = _sha256(self.hash(type(value).__qualname__), *part_hashes)
        self._hashes[id(value)] = (value, result)
        return result


def _sha256(*pieces: bytes) -> bytes:
    return hashlib.sha256(b"".join(pieces)).digest()


def _plain_content(value: Any) -> bytes | None:
    """Return the bytes of a value that holds no other objects, and None for any other."""
    if value is None or type(value) in (bool, float, complex, str):
        return ascii(value).encode()
    if type(value) is int:
        return hex(value).encode()  # Python refuses to write a huge integer in decimals.
    if type(value) in (bytes, bytearray):
        return bytes(value)
    return None


def _parts(value: Any) -> list[Any]:
    """Return the objects that together make `value` what it is."""
    if type(value) in (list, tuple, set, frozenset):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if type(value) in (np.ndarray, np.memmap):
        return _array_parts(value)
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return _code_parts(value)
    if isinstance(value, CellType):
        return _cell_parts(value)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [type(value), value.func, value.args, value.keywords, vars(value)]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, ModuleType):
        return _module_parts(value)
    if isinstance(value, _LOCK_TYPES):
        return []
    try:
        return _pickled_parts(value)
    except RecursionError:
        raise
    except Exception:  # An object may refuse pickle with any error.
        return [type(value), _identity_token(value), getattr(value, "__dict__", None)]


def _array_parts(array: np.ndarray) -> list[Any]:
    """Return an array's type, shape and content, whatever its order in memory."""
    if array.dtype.hasobject:
        return [str(array.dtype), array.shape, array.tolist()]
    content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return [str(array.dtype), array.shape, hashlib.sha256(content.data).digest()]


def _function_parts(function: FunctionType) -> list[Any]:
    """Return a function's code, with the values that it was given or can look up."""
    module_name = function.__globals__.get("__name__", "")
    is_installed = _is_installed(module_name, function.__globals__.get("__file__"))
    if is_installed and getattr(sys.modules.get(module_name), function.__name__, None) is function:
        return [module_name, function.__name__]

    code = function.__code__
    defaults = (function.__defaults__, function.__kwdefaults__)
    parts: list[Any] = [code, defaults, function.__closure__, vars(function)]
    if is_installed:  # A library made it, as a decorator does, around values that may be a user's.
        return [module_name, *parts]
    global_names = _names_used(code, "LOAD_GLOBAL", "LOAD_NAME")
    namespace = function.__globals__
    parts.append({name: namespace[name] for name in global_names if name in namespace})
    parts.append([_imported_file_digests(name) for name in _names_used(code, "IMPORT_NAME")])
    return parts


def _code_parts(code: CodeType) -> list[Any]:
    """Return what compiled code does, without its name, its file and its line numbers."""
    signature = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags)
    names = (code.co_names, code.co_varnames, code.co_freevars)
    return [code.co_code, code.co_exceptiontable, code.co_consts, signature, names]


def _cell_parts(cell: CellType) -> list[Any]:
    """Return the value of a closure's variable, or nothing if it has none yet."""
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _names_used(code: CodeType, *operations: str) -> list[str]:
    """Return the names that these bytecode `operations` take, in `code` or a function inside it."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname in operations}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names.update(_names_used(constant, *operations))
    return sorted(names)


def _imported_file_digests(module_name: str) -> list[str]:
    """Hash the source of a user's module or package that a function imports in its body.

    The module itself cannot be read, since it may not be loaded until the function runs.
    """
    package_name = module_name.partition(".")[0]
    try:
        spec = importlib.util.find_spec(package_name)
    except (ImportError, ValueError):
        return []
    if spec is None or _is_installed(package_name, spec.origin):
        return []
    files = [Path(spec.origin)] if spec.origin else []
    for folder in spec.submodule_search_locations or []:
        if not _is_installed(package_name, folder):
            files += sorted(Path(folder).rglob("*.py"))
    return [file_digest(file) for file in files if file.is_file()]


def _class_parts(cls: type) -> list[Any]:
    """Return an installed class's name, or a user's class's bases, methods and attributes."""
    module_file = getattr(sys.modules.get(cls.__module__), "__file__", None)
    # A class that a library makes for a user, as `make_dataclass` does, may claim to be its own.
    if _is_installed(cls.__module__, module_file) and cls.__module__ not in ("abc", "types"):
        return [cls.__module__, cls.__qualname__]
    members = {name: item for name, item in vars(cls).items() if name not in _CLASS_BOOKKEEPING}
    return [cls.__name__, cls.__bases__, members]


def _module_parts(module: ModuleType) -> list[Any]:
    """Return an installed module's name, or all that a user's module defines."""
    if _is_installed(module.__name__, vars(module).get("__file__")):
        return [module.__name__]
    return [{name: item for name, item in vars(module).items() if not name.startswith("__")}]


def _is_installed(module_name: str, file: str | None) -> bool:
    """Tell whether a module is part of flexlib, of Python or of an installed package."""
    package_name = module_name.partition(".")[0]
    if package_name == "flexlib":
        return True
    if package_name == "__main__":  # It is the user's, even when an installed tool has started it.
        return False
    if file in (None, "built-in", "frozen"):
        if package_name in sys.stdlib_module_names:
            return True
        # A compiled package's submodules may have no files of their own.
        file = getattr(sys.modules.get(package_name), "__file__", None)
    if file is None:
        return False
    path = Path(file)
    return path.is_relative_to(_STANDARD_LIBRARY) or not _PACKAGE_FOLDERS.isdisjoint(path.parts)


def _pickled_parts(value: Any) -> list[Any]:
    """Return the class, arguments and state from which pickle would rebuild an object."""
    reducer = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(recipe, str):  # It is saved by name, as a function under `functools.cache` is.
        module_name = getattr(value, "__module__", None)
        return [module_name, recipe, getattr(value, "__wrapped__", None)]
    parts: list[Any] = [type(value)]
    for part in recipe:
        if isinstance(part, Iterator):
            part = list(part)
        elif type(part) is dict:
            # Pickle gives None for an object without attributes.
            part = _without_cached_properties(type(value), part) or None
        parts.append(part)
    return parts


def _without_cached_properties(cls: type, state: dict[Any, Any]) -> dict[Any, Any]:
    """Drop from an object's `state` what it computes on first use, so that use changes nothing."""
    return {
        name: item
        for name, item in state.items()
        if not isinstance(getattr(cls, str(name), None), cached_property)
    }


def _identity_token(value: Any) -> str:
    """Return a random token that stays with this very object, and that no other ever gets."""
    if id(value) in _IDENTITY_TOKENS:
        referent, token = _IDENTITY_TOKENS[id(value)]
        if referent() is value:
            return token
    token = uuid.uuid4().hex
    try:
        _IDENTITY_TOKENS[id(value)] = (weakref.ref(value), token)
    except TypeError:  # It takes no weak reference, so it is kept alive, and keeps its id.
        _IDENTITY_TOKENS[id(value)] = (lambda: value, token)
    return token

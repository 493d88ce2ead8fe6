"""How kernels are compiled, and cached on disk without going stale."""

import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, config, event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

# Without the runtime, arrays are passed on with no reference counting. Such a function cannot
# allocate, which also keeps allocation out of the hot loops.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cpython_wrapper": True}
compiled: Callable[[Callable[..., Any]], Any] = numba.njit(**_OPTIONS)
inlined: Callable[[Callable[..., Any]], Any] = numba.njit(forceinline=True, **_OPTIONS)
#: For a thin function above much other code. It is pasted into its caller and not compiled by
#: itself, which would optimise everything below it once more.
pasted: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", **_OPTIONS)

_IMPORT = re.compile(r"^from (pymc_ms[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_digest(module: str) -> int:
    """Hash a module of the package, and all of the package that it imports, however indirectly.

    Numba's cache looks only at the file of the function that it stores, and PyTensor's at no
    source at all. Both take this digest into their keys.
    """
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    modules = [module]
    for name in modules:
        path = root.joinpath(*name.split(".")).with_suffix(".py")
        source = path.read_text(encoding="utf-8") if path.exists() else ""
        digest.update(source.encode())
        for parent, names in _IMPORT.findall(source):
            candidates = [parent, *(f"{parent}.{word}" for word in re.findall(r"\w+", names))]
            modules += [new for new in dict.fromkeys(candidates) if new not in modules]
    return int(digest.hexdigest()[:15], 16)


class _Announcement(event.Listener):
    """Tells the user, once, that the wait is for the compiler."""

    def __init__(self, message: str) -> None:
        self._pending = [message]

    def on_start(self, _: event.Event) -> None:
        while self._pending:
            print(self._pending.pop(), file=sys.stderr, flush=True)

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def _loops_as_written() -> Iterator[None]:
    """Keep LLVM from unrolling and vectorising. Numba has no such option for one function.

    This patches Numba and llvmlite. In a version that lacks what is patched, the code is compiled
    in the usual way, which gives the same results a little more slowly.
    """
    usual: Any = getattr(binding, "create_pipeline_tuning_options", None)

    def plain(*arguments: Any, **options: Any) -> Any:
        tuning = usual(*arguments, **options)
        for name in ("loop_unrolling", "loop_interleaving"):
            with suppress(AttributeError):
                setattr(tuning, name, False)
        return tuning

    patches = [(binding, "create_pipeline_tuning_options", plain), (config, "LOOP_VECTORIZE", 0)]
    with global_compiler_lock, ExitStack() as undo:  # so no other code is compiled meanwhile
        for module, name, value in patches:
            if hasattr(module, name):
                undo.callback(setattr, module, name, getattr(module, name))
                setattr(module, name, value)
        yield


def compile_entry(
    build: Callable[[int], Callable[..., Any]],
    signature: Any,
    name: str,
    *,
    allocates: bool = True,
    short_loops: bool = False,
) -> Any:
    """Compile a kernel's entry point for one signature, or load it from disk.

    ``build(version)`` returns a function that closes over ``version``. Numba keys its cache on
    closure variables, so an edit to any callee gives a new key.

    One that never ``allocates`` counts no references, which threads would contend for. With
    ``short_loops``, of a few lanes each, unrolling would cost more than it saves.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": allocates}
    function = build(source_digest(build.__module__))
    try:
        entry = numba.njit(cache=True, **options)(function)
        note = "Later sessions load it from disk."
    except RuntimeError:
        entry = numba.njit(**options)(function)
        note = "No cache folder is writable: set NUMBA_CACHE_DIR to keep the result."
    message = f"pymc_ms: compiling the {name}, which takes under a minute. {note}"
    with (
        _loops_as_written() if short_loops else global_compiler_lock,
        event.install_listener("numba:compile", _Announcement(message)),
    ):
        entry.compile(signature)
    entry.disable_compile()
    binding.add_symbol(_symbol(name), address_of(entry))
    return entry


def address_of(function: Any) -> int:
    """Where the code of a function that was compiled for one signature is in this process."""
    (result,) = function.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.mangled_name)


def _symbol(name: str) -> str:
    return f"pymc_ms_{''.join(filter(str.isalpha, name))}"


def by_symbol(name: str, argument_types: tuple[Any, ...]) -> Any:
    """Let compiled code call an entry point with a tuple of its arguments, as it would a library.

    A plain call copies the whole kernel into the caller, and into each caller of that, to be
    optimised again every time. An address would keep the caller out of the disk cache. The entry
    point must have been through `compile_entry` before a caller is compiled or loaded.
    """

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            kind = context.call_conv.get_function_type(numba.types.none, argument_types)
            function = cgutils.get_or_insert_function(builder.module, kind, _symbol(name))
            return _call(context, builder, function, argument_types, given[0])

        return numba.types.none(numba.types.Tuple(argument_types)), generate

    return call


def by_address(argument_types: tuple[Any, ...]) -> Any:
    """Let compiled code call ``(address, arguments)``, with an address from `address_of`."""

    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            kind = context.call_conv.get_function_type(numba.types.none, argument_types)
            function = builder.inttoptr(given[0], kind.as_pointer())
            return _call(context, builder, function, argument_types, given[1])

        return numba.types.none(numba.types.int64, numba.types.Tuple(argument_types)), generate

    return call


def _call(context: Any, builder: Any, function: Any, types: Any, arguments: Any) -> Any:
    values = cgutils.unpack_tuple(builder, arguments)
    status, nothing = context.call_conv.call_function(
        builder, function, numba.types.none, types, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return nothing


def shared_integers(name: str, array: Any) -> Any:
    """Let compiled code, cached or not, read ``array[index]`` as it is in the running process."""
    binding.add_symbol(_symbol(name), array.ctypes.data)

    @intrinsic
    def read(_: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            first = builder.module.globals.get(_symbol(name)) or ir.GlobalVariable(
                builder.module, ir.ArrayType(ir.IntType(64), len(array)), _symbol(name)
            )
            return builder.load(builder.gep(first, [ir.IntType(64)(0), given[0]]))

        return numba.types.int64(numba.types.int64), generate

    return read

"""A Warp kernel that hands its arguments to the C++ headers as one `hh::Batch`.

Warp compiles from the text of a Python function with an argument for each array, so that text is
made here from the list of buffers.
"""

import hashlib
import linecache
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_FOLDER = Path(__file__).resolve().parent
_TEXT = """\
def run({typed}, thread: int): ...

native = wp.func_native(snippet)(run)

def launch({typed}):
    native({names}, wp.tid())
"""


def _module_options(wp: Any, header: str) -> dict[str, Any]:
    def preamble(stop: str) -> str:
        check = f"#define HH_CHECK(holds) if (!(holds)) {stop}()\n" * (wp.config.mode == "debug")
        return f'{check}#include "{(_FOLDER / header).as_posix()}"\n'

    build = wp.ModuleBuildOptions(
        extra_cuda_preamble=preamble("__trap"),
        extra_cpu_preamble=preamble("__builtin_trap"),
        extra_build_dependencies=sorted(_FOLDER.glob("*.h")),
    )
    return {"enable_backward": False, "fuse_fp": False, "extra_build_options": build}


def _view(index: int, name: str) -> str:
    width = f"((unused >> {index}) & 1) != 0 ? 0 : {name}.shape[1]"
    return f"{{{name}.data, {name}.shape[0], {width}, sizeof(*{name}.data)}}"


def kernel(wp: Any, header: str, statement: str, types: Mapping[str, str]) -> Any:
    """A kernel whose arguments are matrices of these types, and then three whole numbers.

    The first number, `unused`, has a bit for each matrix that stands in for one with no columns.
    `statement` may use the other two, `threads` and `stage`, and `batch` and `thread`.
    """
    arguments = {name: f"wp.array2d(dtype=wp.{kind})" for name, kind in types.items()}
    arguments |= {"unused": "wp.int64", "threads": "int", "stage": "int"}
    typed = ", ".join(f"{name}: {kind}" for name, kind in arguments.items())
    text = _TEXT.format(typed=typed, names=", ".join(arguments))
    views = ", ".join(_view(index, name) for index, name in enumerate(types))
    snippet = f"const hh::Batch batch{{{{{views}}}}};\n{statement}"

    file = f"<hhjax {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
    scope = {"__name__": __name__, "wp": wp, "snippet": snippet}
    exec(compile(text, file, "exec"), scope)
    return wp.kernel(scope["launch"], module="unique", module_options=_module_options(wp, header))

"""List the benchmarks, or run one: python -m benchmarks [name] [its arguments]"""

import ast
import runpy
import sys
from pathlib import Path

from benchmarks.common import HERE


def programs() -> dict[str, Path]:
    """Return the file or folder of each benchmark, by name."""
    files = (path for path in HERE.glob("*/*.py") if "__main__" in path.read_text("utf-8"))
    folders = (path.parent for path in HERE.glob("*/*/__main__.py"))
    return {path.stem: path for path in sorted([*files, *folders])}


def first_line(path: Path) -> str:
    source = (path / "__init__.py" if path.is_dir() else path).read_text("utf-8")
    return ast.get_docstring(ast.parse(source)).splitlines()[0]


def listing() -> str:
    lines, folder = [__doc__], None
    for name, path in programs().items():
        if path.parent != folder:
            folder = path.parent
            lines += ["", f"{folder.name}/  {first_line(folder)}"]
        lines.append(f"  {name:<16} {first_line(path)}")
    return "\n".join(lines)


if __name__ == "__main__":
    if not sys.argv[1:]:
        print(listing())
    elif (path := programs().get(sys.argv.pop(1))) is None:
        sys.exit(f"There is no such benchmark.\n\n{listing()}")
    else:
        module = f"benchmarks.{path.parent.name}.{path.stem}"
        runpy.run_module(module, run_name="__main__", alter_sys=True)

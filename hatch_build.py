"""Compile `gplsiam/kernels` into the wheel. If that fails, the wheel is pure Python."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension

NAME = "_gplsiam_kernels"
FLAGS = ["-O3", "-g0", "-fno-trapping-math", "-fvisibility=hidden"]
MSVC_FLAGS = ["/std:c11", "/utf-8"]


def compile_kernels(root: Path, folder: str) -> Path:
    """Build the extension module in a folder, and return its path."""
    sources = runpy.run_path(str(root / "gplsiam" / "kernels" / "sources.py"))
    extension = Extension(
        NAME,
        [str(path) for path in sources["FILES"] if path.suffix == ".c"],
        include_dirs=[np.get_include()],
        define_macros=[("CHECKSUM", f"{sources['checksum']()}UL")],
        extra_compile_args=MSVC_FLAGS if sysconfig.get_platform().startswith("win") else FLAGS,
    )
    command = Distribution({"ext_modules": [extension]}).get_command_obj("build_ext")
    command.build_lib = command.build_temp = folder
    command.ensure_finalized()
    command.run()
    return Path(command.get_ext_fullpath(NAME))


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder = tempfile.TemporaryDirectory()
        try:
            built = compile_kernels(Path(self.root), self.folder.name)
        except Exception as error:  # each toolchain has its own, and none may stop an install
            self.app.display_warning(f"The kernels were not compiled, so fits use NumPy: {error}")
            return
        # Outside the package, so that a checkout which shadows the installed one finds it too.
        build_data["force_include"][str(built)] = built.name
        build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.folder.cleanup()

"""Builds cext/*.pyx into the package appliance._native."""

import os
import shutil
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

STAGE = Path("build/cython")
PACKAGE = STAGE / "appliance" / "_native"


def staged_sources() -> list[Path]:
    """Cython resolves a cimport by package path, so the sources are copied into one."""
    PACKAGE.mkdir(parents=True, exist_ok=True)
    for folder in (PACKAGE.parent, PACKAGE):
        (folder / "__init__.py").touch()
    for source in Path("cext").glob("*.p[xy][dx]"):
        shutil.copy2(source, PACKAGE)
    return [PACKAGE / source.name for source in sorted(Path("cext").glob("*.pyx"))]


extensions = [
    Extension(
        f"appliance._native.{source.stem}",
        [str(source)],
        define_macros=[("_GNU_SOURCE", "1")],
        extra_compile_args=["-O2", "-ftree-vectorize", "-g0"],
    )
    for source in staged_sources()
]

setup(
    ext_modules=cythonize(
        extensions,
        include_path=[str(STAGE)],
        compiler_directives={
            "language_level": 3,
            "auto_pickle": False,
            "binding": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)

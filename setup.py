"""Builds the Cython kernels; everything else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import setup

# The package works without these, more slowly, where a library is missing or too old for them.
OPTIONAL = {"zcachefs.syscalls.uring", "zcachefs.fuse.unflushed"}


def kernels():
    if os.environ.get("ZCACHEFS_SKIP_KERNELS"):  # scripts/setup builds them in a step of its own.
        return []
    # A Python module with a .pxd beside it is compiled as it stands.
    typed = (path.with_suffix(".py") for path in Path("zcachefs").rglob("*.pxd"))
    extensions = cythonize(
        ["zcachefs/**/*.pyx", *(str(path) for path in typed if path.exists())],
        nthreads=os.cpu_count(),
        build_dir="build/cython",
        compiler_directives={"language_level": 3, "annotation_typing": False},
    )
    for extension in extensions:
        # -O1 is as fast as -O2 here and far sooner built, and so is -Og where nothing is typed.
        types = Path(extension.name.replace(".", "/") + ".pxd")
        is_untyped = (
            types.exists() and "cdef" not in types.read_text() and types.with_suffix(".py").exists()
        )
        extension.optional = extension.name in OPTIONAL
        extension.extra_compile_args += ["-Og" if is_untyped else "-O1", "-g0", "-fno-plt"]
    return extensions


if __name__ == "__main__":
    setup(ext_modules=kernels(), options={"build_ext": {"parallel": os.cpu_count()}})

"""Builds the Cython kernels; everything else is in pyproject.toml."""

import os

from Cython.Build import cythonize
from setuptools import setup

kernels = []
if not os.environ.get("ZCACHEFS_SKIP_KERNELS"):  # scripts/setup builds them in a step of its own
    kernels = cythonize(
        "zcachefs/**/*.pyx",
        build_dir="build/cython",
        compiler_directives={"language_level": 3, "cdivision": True},
    )
    for kernel in kernels:
        kernel.extra_compile_args += ["-O2", "-g0"]

setup(ext_modules=kernels, options={"build_ext": {"parallel": os.cpu_count()}})

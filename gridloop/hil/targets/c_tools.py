"""Runs a local agent with C code under a debugger, or with the address sanitizer."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from gridloop.c.build import Build
from gridloop.c.compiler import host_toolchain
from gridloop.c.flags import values_of
from gridloop.core.errors import InputError

WRAPPER_VARIABLE = "GRIDLOOP_C_WRAPPER"


def command_prefix(builds: Sequence[Build]) -> list[str]:
    """Return what goes before the agent's command."""
    flags = [flag for build in builds for flag in build.flags]
    return [*_users_wrapper(), *_sanitizer_runtime(flags)]


def _users_wrapper() -> list[str]:
    try:
        wrapper = shlex.split(os.environ.get(WRAPPER_VARIABLE, ""))
    except ValueError as error:
        raise InputError(f"{WRAPPER_VARIABLE} is no command: {error}") from None
    if wrapper and not shutil.which(wrapper[0]):
        raise InputError(f"{WRAPPER_VARIABLE} names `{wrapper[0]}`, which is not installed")
    return wrapper


def _sanitizer_runtime(flags: Sequence[str]) -> list[str]:
    """The address sanitizer replaces malloc, so it must be loaded before Python is."""
    sanitizers = ",".join(values_of(flags, "-fsanitize=")).split(",")
    if "address" not in sanitizers or sys.platform != "linux":
        return []
    with suppress(OSError, subprocess.CalledProcessError):  # the build will say what is wrong
        # The C++ library follows, or the sanitizer would not find how exceptions are thrown.
        paths = [_library(name) for name in ("libasan.so", "libstdc++.so")]
        preloaded = ":".join(filter(os.path.isabs, paths))
        options = f"detect_leaks=0:abort_on_error=1:{os.environ.get('ASAN_OPTIONS', '')}"
        return ["env", f"LD_PRELOAD={preloaded}", f"ASAN_OPTIONS={options}"]
    return []


def _library(name: str) -> str:
    command = [*host_toolchain().c, f"-print-file-name={name}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

"""Compiles the native aggregate into the wheel. If that fails, the wheel is pure Python, and holds the reason.

`python hatch_build.py [FLAG...]` compiles it in place, with any further flags, and fails if the compiler does.
"""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCES = Path(__file__).parent / "glmsql" / "native"
LIBRARY, FAILURE = "glmsql.duckdb_extension", "not_built.txt"
FLAGS = ["-std=gnu11", "-O3", "-ffp-contract=fast", "-fvisibility=hidden", "-shared", "-Wall", "-Wextra"]
FLAGS += ["-Wno-unused-parameter", *([] if sys.platform == "win32" else ["-fPIC"])]
SYSTEMS = {"linux": "linux", "darwin": "osx", "win32": "windows"}
PROCESSORS = {"x86_64": "amd64", "amd64": "amd64", "aarch64": "arm64", "arm64": "arm64"}


class BuildError(Exception):
    pass


def duckdb_platform() -> str | None:
    """DuckDB's name for this machine, if the aggregate runs on it."""
    system, processor = SYSTEMS.get(sys.platform), PROCESSORS.get(platform.machine().lower())
    musl = "musl" in (sysconfig.get_config_var("HOST_GNU_TYPE") or "")
    return f"{system}_{processor}{'_musl' * musl}" if system and processor and sys.maxsize > 2**32 else None


def run(command: list[str]) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{command[0]} could not be run: {error.strerror}") from None
    if done.returncode:
        raise BuildError(f"{Path(command[0]).name} failed: {(done.stderr or done.stdout).strip()[-2000:]}")


@cache
def own_compiler() -> list[str] | None:
    """The one that CC names, or else the machine's own if it can link a library. Microsoft's lacks vector types."""
    if named := os.environ.get("CC"):
        return shlex.split(named, posix=sys.platform != "win32")
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "probe.c")).write_text("#include <stdatomic.h>\n#include <stdlib.h>\nint probe;\n")
        for name in ("cc", "gcc", "clang"):
            try:
                run([name, *FLAGS, str(source), "-o", str(Path(folder, "probe"))])
            except BuildError:
                continue
            return [name]
    return None


def footer(machine: str) -> bytes:
    """What DuckDB reads from the end of an extension: eight fields, last first, and an empty signature."""
    fields = ["", "", "", "C_STRUCT", "glmsql", "v1.2.0", machine, "4"]
    return b"".join(field.encode().ljust(32, b"\0") for field in fields) + bytes(256)


def build(target: Path, flags: list[str]) -> None:
    if (machine := duckdb_platform()) is None:
        raise BuildError(f"it is not written for {sys.platform} on {platform.machine()}")
    if own_compiler() is None and find_spec("ziglang") is None:
        raise BuildError("there was no C compiler")
    # Left to itself, Zig would use every instruction of the machine that builds, which another may lack.
    compiler = own_compiler() or [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]
    with tempfile.TemporaryDirectory() as folder:
        made = Path(folder, "glmsql.dll" if sys.platform == "win32" else "glmsql.so")
        run([*compiler, *FLAGS, *flags, *map(str, sorted(SOURCES.glob("*.c"))), "-o", str(made)])
        target.unlink(missing_ok=True)  # a running process may have the old one mapped
        target.write_bytes(made.read_bytes() + footer(machine))


class Hook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return ["ziglang>=0.13"] if duckdb_platform() and own_compiler() is None else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        folder = SOURCES if version == "editable" else Path(self.scratch.name)
        try:
            build(made := folder / LIBRARY, [])
        except (BuildError, OSError) as error:
            (folder / LIBRARY).unlink(missing_ok=True)
            (made := folder / FAILURE).write_text(str(error), encoding="utf-8")
            self.app.display_warning(f"glmsql is installed without its native aggregate, because {error}")
        else:
            # It uses nothing of Python's, so one wheel serves every version.
            machine = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            machine = machine.replace("universal2", platform.machine())
            build_data.update(pure_python=False, tag=f"py3-none-{machine}")
        if version != "editable":
            build_data["force_include"][str(made)] = f"glmsql/native/{made.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()


if __name__ == "__main__":
    try:
        build(SOURCES / LIBRARY, sys.argv[1:])
    except BuildError as error:
        sys.exit(str(error))

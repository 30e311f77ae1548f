"""Check the bindings' declarations against the engines' own headers: headers.py FOLDER_OF_DUCKDB_EXTENSION_H

The C compiler is the judge of each function's place and signature, and of each constant.
"""

import subprocess
import sys
from pathlib import Path

NATIVE = Path(__file__).parent.parent / "glmsql" / "native"
FUNCTION = """
#include <stddef.h>
#define FUNCTION(place, result, name, ...) \\
    _Static_assert(offsetof(TABLE, FIELD(name)) == place * sizeof(void *), "the place of " #name); \\
    _Static_assert(_Generic(((TABLE *)0)->FIELD(name), result (*)(__VA_ARGS__): 1, default: 0), "the type of " #name);
"""
DUCKDB = """
#define DUCKDB_BUILD_STATIC_EXTENSION
#define DUCKDB_API_CHECK
#include "duckdb_extension.h"
#include "duckdb_api.h"
#define TABLE duckdb_ext_api_v1
#define FIELD(name) duckdb_##name
#define CONSTANT(name, value) _Static_assert(DUCKDB_TYPE_##name == value, #name);
DUCKDB_FUNCTIONS(FUNCTION)
DUCKDB_TYPES(CONSTANT)
_Static_assert(sizeof(duckdb_string_t) == 16 && offsetof(duckdb_string_t, value.pointer.ptr) == 8, "a string");
_Static_assert(offsetof(struct duckdb_extension_access, get_database) == 8, "get_database");
_Static_assert(offsetof(struct duckdb_extension_access, get_api) == 16, "get_api");
"""
SQLITE = """
#define SQLITE_API_CHECK
#include <sqlite3ext.h>
#include "sqlite_api.h"
#define TABLE sqlite3_api_routines
#define FIELD(name) name
#define CONSTANT(name, value) _Static_assert(SQLITE_##name == value, #name);
SQLITE_FUNCTIONS(FUNCTION)
SQLITE_CONSTANTS(CONSTANT)
"""


def compiles(source: str, *, quiet: bool = False) -> bool:
    command = ["gcc", "-fsyntax-only", f"-I{NATIVE}", f"-I{sys.argv[1]}", "-xc", "-"]
    return subprocess.run(command, input=FUNCTION + source, text=True, capture_output=quiet).returncode == 0


if __name__ == "__main__":
    if not (compiles(DUCKDB) and compiles(SQLITE)):
        sys.exit("A binding's declarations disagree with its engine's header.")
    if compiles(f"{SQLITE}FUNCTION(1, void *, aggregate_context, sqlite3_context *, int)", quiet=True):
        sys.exit("The check accepts a wrong place.")
    print("the bindings' declarations agree with DuckDB's and SQLite's headers")

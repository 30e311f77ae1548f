/* The part of SQLite's interface for extensions that the binding uses.
 *
 * An extension is handed a table of function pointers, which only ever grows. Each line gives a function's place in it.
 * .ci/headers.py checks these places, the signatures and the constants against SQLite's own header.
 */
#ifndef SQLITE_API_CHECK
typedef struct sqlite3 sqlite3;
typedef struct sqlite3_context sqlite3_context;
typedef struct sqlite3_value sqlite3_value;
#endif

#define SQLITE_CONSTANTS(X) X(INTEGER, 1) X(FLOAT, 2) X(NULL, 5) X(UTF8, 1) X(DETERMINISTIC, 0x800)

#define SQLITE_FUNCTIONS(X) \
    X(0, void *, aggregate_context, sqlite3_context *, int) \
    X(45, int, create_function, sqlite3 *, const char *, int, int, void *, \
      void (*)(sqlite3_context *, int, sqlite3_value **), void (*)(sqlite3_context *, int, sqlite3_value **), \
      void (*)(sqlite3_context *)) \
    X(61, void *, get_auxdata, sqlite3_context *, int) \
    X(78, void, result_blob, sqlite3_context *, const void *, int, void (*)(void *)) \
    X(79, void, result_double, sqlite3_context *, double) \
    X(80, void, result_error, sqlite3_context *, const char *, int) \
    X(82, void, result_int, sqlite3_context *, int) \
    X(85, void, result_text, sqlite3_context *, const char *, int, void (*)(void *)) \
    X(92, void, set_auxdata, sqlite3_context *, int, void *, void (*)(void *)) \
    X(102, const void *, value_blob, sqlite3_value *) \
    X(103, int, value_bytes, sqlite3_value *) \
    X(105, double, value_double, sqlite3_value *) \
    X(107, long long, value_int64, sqlite3_value *) \
    X(109, const unsigned char *, value_text, sqlite3_value *) \
    X(113, int, value_type, sqlite3_value *) \
    X(180, const char *, db_filename, sqlite3 *, const char *) \
    X(189, const char *, uri_parameter, const char *, const char *)

/* The part of DuckDB's stable C interface, version 1.2.0, that the binding uses.
 *
 * An extension is handed a table of function pointers, which only ever grows. Each line gives a function's place in it.
 * .ci/headers.py checks these places, the signatures and the constants against DuckDB's own header.
 */
#ifndef DUCKDB_API_CHECK
typedef uint64_t idx_t;
typedef struct Opaque *duckdb_database, *duckdb_connection, *duckdb_extension_info, *duckdb_function_info,
    *duckdb_logical_type, *duckdb_data_chunk, *duckdb_vector, *duckdb_scalar_function, *duckdb_aggregate_function,
    *duckdb_aggregate_state;
typedef unsigned duckdb_state, duckdb_type;
struct duckdb_extension_access {
    void (*set_error)(duckdb_extension_info, const char *);
    duckdb_database *(*get_database)(duckdb_extension_info);
    const void *(*get_api)(duckdb_extension_info, const char *);
};
#endif

#define DUCKDB_TYPES(X) X(INTEGER, 4) X(BIGINT, 5) X(DOUBLE, 11) X(VARCHAR, 17) X(BLOB, 18) X(STRUCT, 25) X(ANY, 34)

#define DUCKDB_FUNCTIONS(X) \
    X(3, duckdb_state, connect, duckdb_database, duckdb_connection *) \
    X(6, void, disconnect, duckdb_connection *) \
    X(156, duckdb_logical_type, create_logical_type, duckdb_type) \
    X(166, duckdb_type, get_type_id, duckdb_logical_type) \
    X(178, idx_t, struct_type_child_count, duckdb_logical_type) \
    X(184, void, destroy_logical_type, duckdb_logical_type *) \
    X(189, idx_t, data_chunk_get_column_count, duckdb_data_chunk) \
    X(190, duckdb_vector, data_chunk_get_vector, duckdb_data_chunk, idx_t) \
    X(191, idx_t, data_chunk_get_size, duckdb_data_chunk) \
    X(193, duckdb_logical_type, vector_get_column_type, duckdb_vector) \
    X(194, void *, vector_get_data, duckdb_vector) \
    X(195, uint64_t *, vector_get_validity, duckdb_vector) \
    X(196, void, vector_ensure_validity_writable, duckdb_vector) \
    X(198, void, vector_assign_string_element_len, duckdb_vector, idx_t, const char *, idx_t) \
    X(203, duckdb_vector, struct_vector_get_child, duckdb_vector, idx_t) \
    X(209, duckdb_scalar_function, create_scalar_function, void) \
    X(210, void, destroy_scalar_function, duckdb_scalar_function *) \
    X(211, void, scalar_function_set_name, duckdb_scalar_function, const char *) \
    X(212, void, scalar_function_set_varargs, duckdb_scalar_function, duckdb_logical_type) \
    X(215, void, scalar_function_add_parameter, duckdb_scalar_function, duckdb_logical_type) \
    X(216, void, scalar_function_set_return_type, duckdb_scalar_function, duckdb_logical_type) \
    X(218, void, scalar_function_set_function, duckdb_scalar_function, \
      void (*)(duckdb_function_info, duckdb_data_chunk, duckdb_vector)) \
    X(219, duckdb_state, register_scalar_function, duckdb_connection, duckdb_scalar_function) \
    X(221, void, scalar_function_set_error, duckdb_function_info, const char *) \
    X(226, duckdb_aggregate_function, create_aggregate_function, void) \
    X(227, void, destroy_aggregate_function, duckdb_aggregate_function *) \
    X(228, void, aggregate_function_set_name, duckdb_aggregate_function, const char *) \
    X(229, void, aggregate_function_add_parameter, duckdb_aggregate_function, duckdb_logical_type) \
    X(230, void, aggregate_function_set_return_type, duckdb_aggregate_function, duckdb_logical_type) \
    X(231, void, aggregate_function_set_functions, duckdb_aggregate_function, idx_t (*)(duckdb_function_info), \
      void (*)(duckdb_function_info, duckdb_aggregate_state), \
      void (*)(duckdb_function_info, duckdb_data_chunk, duckdb_aggregate_state *), \
      void (*)(duckdb_function_info, duckdb_aggregate_state *, duckdb_aggregate_state *, idx_t), \
      void (*)(duckdb_function_info, duckdb_aggregate_state *, duckdb_vector, idx_t, idx_t)) \
    X(232, void, aggregate_function_set_destructor, duckdb_aggregate_function, \
      void (*)(duckdb_aggregate_state *, idx_t)) \
    X(233, duckdb_state, register_aggregate_function, duckdb_connection, duckdb_aggregate_function) \
    X(237, void, aggregate_function_set_error, duckdb_function_info, const char *)

//! The lists of built-in names, as words with spaces between.

/// Functions of their arguments, the clock, or the definitions in the catalog.
pub const FUNCTIONS: &str = "\
    abbrev abs aclcontains acldefault aclexplode acos acosd acosh age any_value area array_agg \
    array_append array_cat array_dims array_fill array_larger array_length array_lower \
    array_ndims array_position array_positions array_prepend array_remove array_replace \
    array_reverse array_sample array_shuffle array_smaller array_sort array_to_json \
    array_to_string array_to_tsvector array_upper ascii asin asind asinh atan atan2 atan2d atand \
    atanh avg bernoulli bit bit_and bit_count bit_length bit_or bit_xor bool bool_and bool_or \
    bound_box box bpchar broadcast btrim cardinality casefold cash_words cbrt ceil ceiling \
    center char char_length character_length chr cidr circle clock_timestamp col_description \
    concat concat_ws convert convert_from convert_to corr cos cosd cosh cot cotd count covar_pop \
    covar_samp crc32 crc32c cume_dist current_database current_query current_schema \
    current_schemas current_user date date_add date_bin date_part date_subtract date_trunc \
    datemultirange daterange decode degrees dense_rank dexp diagonal diameter div dlog1 dlog10 \
    dround dtrunc encode enum_first enum_last enum_range erf erfc every exp extract factorial \
    family first_value float4 float8 floor format format_type gamma gcd gen_random_uuid \
    generate_series generate_subscripts get_bit get_byte get_current_ts_config \
    getdatabaseencoding has_any_column_privilege has_column_privilege has_database_privilege \
    has_foreign_data_wrapper_privilege has_function_privilege has_language_privilege \
    has_parameter_privilege has_schema_privilege has_sequence_privilege has_server_privilege \
    has_table_privilege has_tablespace_privilege has_type_privilege height host hostmask \
    icu_unicode_version inet_merge inet_same_family initcap int2 int4 int4multirange int4range \
    int8 int8multirange int8range interval is_normalized isclosed isempty isfinite ishorizontal \
    isopen isparallel isperp isvertical json json_agg json_agg_strict json_array \
    json_array_elements json_array_elements_text json_array_length json_arrayagg \
    json_build_array json_build_object json_each json_each_text json_exists json_extract_path \
    json_extract_path_text json_object json_object_agg json_object_agg_strict \
    json_object_agg_unique json_object_agg_unique_strict json_object_keys json_objectagg \
    json_populate_record json_populate_recordset json_query json_scalar json_serialize \
    json_strip_nulls json_to_record json_to_recordset json_to_tsvector json_typeof json_value \
    jsonb_agg jsonb_agg_strict jsonb_array_elements jsonb_array_elements_text jsonb_array_length \
    jsonb_build_array jsonb_build_object jsonb_concat jsonb_contained jsonb_contains \
    jsonb_delete jsonb_delete_path jsonb_each jsonb_each_text jsonb_exists jsonb_exists_all \
    jsonb_exists_any jsonb_extract_path jsonb_extract_path_text jsonb_insert jsonb_object \
    jsonb_object_agg jsonb_object_agg_strict jsonb_object_agg_unique \
    jsonb_object_agg_unique_strict jsonb_object_keys jsonb_path_exists jsonb_path_exists_tz \
    jsonb_path_match jsonb_path_match_tz jsonb_path_query jsonb_path_query_array \
    jsonb_path_query_array_tz jsonb_path_query_first jsonb_path_query_first_tz \
    jsonb_path_query_tz jsonb_populate_record jsonb_populate_record_valid \
    jsonb_populate_recordset jsonb_pretty jsonb_set jsonb_set_lax jsonb_strip_nulls \
    jsonb_to_record jsonb_to_recordset jsonb_to_tsvector jsonb_typeof justify_days justify_hours \
    justify_interval lag last_value lcm lead left length lgamma like like_escape line ln log \
    log10 lower lower_inc lower_inf lpad lseg ltrim macaddr macaddr8 macaddr8_set7bit make_date \
    make_interval make_time make_timestamp make_timestamptz makeaclitem masklen max md5 \
    merge_action min min_scale mod mode money multirange name netmask network normalize notlike \
    now npoints nth_value ntile num_nonnulls num_nulls numeric numeric_div_trunc numeric_exp \
    numeric_inc numeric_ln numeric_log numeric_sqrt nummultirange numnode numrange \
    obj_description octet_length oid oidvectortypes overlaps overlay parse_ident path pclose \
    percent_rank percentile_cont percentile_disc pg_backend_pid pg_basetype pg_char_to_encoding \
    pg_client_encoding pg_collation_actual_version pg_collation_for pg_collation_is_visible \
    pg_column_compression pg_column_is_updatable pg_column_size pg_conversion_is_visible \
    pg_describe_object pg_encoding_max_length pg_encoding_to_char pg_function_is_visible \
    pg_get_acl pg_get_catalog_foreign_keys pg_get_constraintdef pg_get_expr \
    pg_get_function_arg_default pg_get_function_arguments pg_get_function_identity_arguments \
    pg_get_function_result pg_get_function_sqlbody pg_get_functiondef pg_get_indexdef \
    pg_get_keywords pg_get_object_address pg_get_partition_constraintdef pg_get_partkeydef \
    pg_get_replica_identity_index pg_get_ruledef pg_get_serial_sequence pg_get_statisticsobjdef \
    pg_get_statisticsobjdef_columns pg_get_statisticsobjdef_expressions pg_get_triggerdef \
    pg_get_userbyid pg_get_viewdef pg_has_role pg_identify_object pg_identify_object_as_address \
    pg_index_column_has_property pg_index_has_property pg_indexam_has_property pg_is_in_recovery \
    pg_is_other_temp_schema pg_jit_available pg_my_temp_schema pg_opclass_is_visible \
    pg_operator_is_visible pg_opfamily_is_visible pg_options_to_table pg_partition_ancestors \
    pg_partition_root pg_partition_tree pg_postmaster_start_time pg_relation_is_publishable \
    pg_relation_is_updatable pg_sequence_parameters pg_size_bytes pg_size_pretty pg_sleep \
    pg_sleep_for pg_sleep_until pg_statistics_obj_is_visible pg_table_is_visible \
    pg_tablespace_location pg_timezone_abbrevs pg_timezone_names pg_trigger_depth \
    pg_ts_config_is_visible pg_ts_dict_is_visible pg_ts_parser_is_visible \
    pg_ts_template_is_visible pg_type_is_visible pg_typeof phraseto_tsquery pi plainto_tsquery \
    point polygon popen position pow power querytree quote_ident quote_literal quote_nullable \
    radians radius random random_normal range_agg range_intersect_agg range_merge rank regclass \
    regexp_count regexp_instr regexp_like regexp_match regexp_matches regexp_replace \
    regexp_split_to_array regexp_split_to_table regexp_substr regr_avgx regr_avgy regr_count \
    regr_intercept regr_r2 regr_slope regr_sxx regr_sxy regr_syy repeat replace reverse right \
    round row_number row_security_active row_to_json rpad rtrim satisfies_hash_partition scale \
    session_user set_bit set_byte set_masklen setweight sha224 sha256 sha384 sha512 \
    shobj_description sign similar_escape similar_to_escape sin sind sinh slope split_part sqrt \
    starts_with statement_timestamp stddev stddev_pop stddev_samp string_agg string_to_array \
    string_to_table strip strpos substr substring sum suppress_redundant_updates_trigger system \
    system_user tan tand tanh text textcat textlen time timeofday timestamp timestamptz timetz \
    timezone to_ascii to_bin to_char to_date to_hex to_json to_jsonb to_number to_oct \
    to_regclass to_regcollation to_regnamespace to_regoper to_regoperator to_regproc \
    to_regprocedure to_regrole to_regtype to_regtypemod to_timestamp to_tsquery to_tsvector \
    transaction_timestamp translate trim_array trim_scale trunc ts_debug ts_delete ts_filter \
    ts_headline ts_lexize ts_parse ts_rank ts_rank_cd ts_token_type tsmultirange tsquery_phrase \
    tsrange tstzmultirange tstzrange tsvector_to_array tsvector_update_trigger \
    tsvector_update_trigger_column unicode_assigned unicode_version unistr unnest upper \
    upper_inc upper_inf uuid_extract_timestamp uuid_extract_version uuidv4 uuidv7 var_pop \
    var_samp varbit varchar variance version websearch_to_tsquery width width_bucket xml \
    xml_is_well_formed xml_is_well_formed_content xml_is_well_formed_document xmlagg xmlcomment \
    xmlexists xmltext xmlvalidate xpath xpath_exists";

/// SQLite's own functions of their arguments or the clock.
pub const SQLITE_FUNCTIONS: &str = "\
    datetime glob group_concat hex if ifnull iif instr json_extract json_group_array \
    json_group_object json_insert json_patch json_quote json_remove json_replace json_set \
    json_tree json_type json_valid julianday likelihood likely log2 printf quote randomblob \
    sqlite_version strftime timediff total typeof unhex unicode unixepoch unlikely zeroblob";

/// SQLite's functions that reach files, or what other clients left on a connection.
pub const SQLITE_CLOSED: &str = "\
    changes edit fts3_tokenizer fts5 last_insert_rowid readfile total_changes writefile";

/// The extensions that ship with Postgres and whose functions depend only on their arguments.
pub const EXTENSIONS: &str = "\
    btree_gin btree_gist citext cube fuzzystrmatch hstore intarray ltree pg_trgm pgcrypto \
    unaccent uuid-ossp";

/// Functions whose first argument names what they touch.
pub const BY_ARGUMENTS: &str = "\
    nextval pg_get_sequence_data pg_indexes_size pg_relation_size pg_sequence_last_value \
    pg_table_size pg_total_relation_size set_config setval";

/// Functions that show how many transactions others have run.
pub const TRANSACTION_IDS: &str = "\
    mxid_age pg_current_snapshot pg_current_xact_id pg_current_xact_id_if_assigned \
    pg_snapshot_xip pg_snapshot_xmax pg_snapshot_xmin pg_visible_in_snapshot pg_xact_status \
    txid_current txid_current_if_assigned txid_current_snapshot txid_snapshot_xip \
    txid_snapshot_xmax txid_snapshot_xmin txid_status txid_visible_in_snapshot xid";

/// Functions that reach who knows what, but only in the site's own database.
pub const WITHIN_SITE: &str = "\
    amvalidate brin_desummarize_range brin_summarize_new_values brin_summarize_range currtid2 \
    database_to_xml database_to_xml_and_xmlschema database_to_xmlschema gin_clean_pending_list \
    inet_client_addr inet_client_port inet_server_addr inet_server_port lo_close lo_creat \
    lo_create lo_from_bytea lo_get lo_lseek lo_lseek64 lo_open lo_put lo_tell lo_tell64 \
    lo_truncate lo_truncate64 lo_unlink loread lowrite pg_database_size pg_filenode_relation \
    pg_input_error_info pg_input_is_valid pg_relation_filenode query_to_xml \
    query_to_xml_and_xmlschema query_to_xmlschema schema_to_xml schema_to_xml_and_xmlschema \
    schema_to_xmlschema table_to_xml table_to_xml_and_xmlschema table_to_xmlschema ts_rewrite \
    ts_stat";

/// Functions that reach files or other clients' state. So may any unlisted `pg_*`.
pub const BEYOND_SITE: &str = "\
    cursor_to_xml cursor_to_xmlschema fmgr_c_validator fmgr_internal_validator \
    fmgr_sql_validator lo_export lo_import load_extension";

/// The relations of `pg_catalog` that hold only definitions.
pub const DEFINITIONS: &str = "\
    pg_aggregate pg_am pg_amop pg_amproc pg_attrdef pg_attribute pg_auth_members \
    pg_available_extension_versions pg_available_extensions pg_cast pg_class pg_collation \
    pg_constraint pg_conversion pg_database pg_default_acl pg_depend pg_description pg_enum \
    pg_event_trigger pg_extension pg_foreign_data_wrapper pg_foreign_server pg_foreign_table \
    pg_group pg_index pg_indexes pg_inherits pg_init_privs pg_language pg_largeobject_metadata \
    pg_matviews pg_namespace pg_opclass pg_operator pg_opfamily pg_parameter_acl \
    pg_partitioned_table pg_policies pg_policy pg_proc pg_publication pg_publication_namespace \
    pg_publication_rel pg_publication_tables pg_range pg_rewrite pg_roles pg_rules pg_seclabel \
    pg_seclabels pg_sequence pg_settings pg_shdepend pg_shdescription pg_shseclabel \
    pg_statistic_ext pg_tables pg_tablespace pg_timezone_abbrevs pg_timezone_names pg_transform \
    pg_trigger pg_ts_config pg_ts_config_map pg_ts_dict pg_ts_parser pg_ts_template pg_type \
    pg_user pg_views";

/// Those that hold values or counts from the site's own database.
pub const SITE_STATISTICS: &str = "\
    pg_largeobject pg_sequences pg_stat_all_indexes pg_stat_all_tables pg_stat_sys_indexes \
    pg_stat_sys_tables pg_stat_user_functions pg_stat_user_indexes pg_stat_user_tables \
    pg_statio_all_indexes pg_statio_all_sequences pg_statio_all_tables pg_statio_sys_indexes \
    pg_statio_sys_sequences pg_statio_sys_tables pg_statio_user_indexes pg_statio_user_sequences \
    pg_statio_user_tables pg_statistic pg_statistic_ext_data pg_stats pg_stats_ext \
    pg_stats_ext_exprs";

/// Settings of any database or role, which may be secret but which Postgres shows to every role.
/// `pg_dump` reads them for each of its archive formats.
pub const STORED_SETTINGS: &str = "pg_db_role_setting";

/// Those that hold secrets or other clients' state. So may any unlisted `pg_stat_*`.
pub const SERVER_WIDE: &str = "\
    pg_aios pg_authid pg_backend_memory_contexts pg_config pg_cursors \
    pg_file_settings pg_hba_file_rules pg_ident_file_mappings pg_locks pg_prepared_statements \
    pg_prepared_xacts pg_replication_origin pg_replication_origin_status pg_replication_slots \
    pg_shadow pg_shmem_allocations pg_shmem_allocations_numa pg_subscription pg_subscription_rel \
    pg_user_mapping pg_user_mappings pg_wait_events";

/// The relations of `information_schema`, without those that can hold a password.
pub const INFORMATION_SCHEMA: &str = "\
    administrable_role_authorizations applicable_roles attributes character_sets \
    check_constraint_routine_usage check_constraints collation_character_set_applicability \
    collations column_column_usage column_domain_usage column_options column_privileges \
    column_udt_usage columns constraint_column_usage constraint_table_usage data_type_privileges \
    domain_constraints domain_udt_usage domains element_types enabled_roles \
    foreign_data_wrappers foreign_servers foreign_tables information_schema_catalog_name \
    key_column_usage parameters referential_constraints role_column_grants role_routine_grants \
    role_table_grants role_udt_grants role_usage_grants routine_column_usage routine_privileges \
    routine_routine_usage routine_sequence_usage routine_table_usage routines schemata sequences \
    sql_features sql_implementation_info sql_parts sql_sizing table_constraints table_privileges \
    tables transforms triggered_update_columns triggers udt_privileges usage_privileges \
    user_defined_types user_mappings view_column_usage view_routine_usage view_table_usage views";

/// The ordinary types.
pub const TYPES: &str = "\
    bit bool box bpchar bytea char cidr circle date datemultirange daterange float4 float8 inet \
    int2 int4 int4multirange int4range int8 int8multirange int8range interval json jsonb \
    jsonpath line lseg macaddr macaddr8 money name numeric nummultirange numrange oid path point \
    polygon regclass regconfig regnamespace regproc regprocedure regrole regtype text time \
    timestamp timestamptz timetz tsmultirange tsquery tsrange tstzmultirange tstzrange tsvector \
    uuid varbit varchar xml";

/// The names of the operators.
pub const OPERATORS: &str = "\
    !! !~ !~* !~~ !~~* # ## #- #> #>> % & && &< &<| &> * *< *<= *<> *= *> *>= + - -> ->> -|- / < \
    <-> << <<= <<| <= <> <@ <^ = > >= >> >>= >^ ? ?# ?& ?- ?-| ?| ?|| @ @-@ @> @? @@ @@@ ^ ^@ | \
    |&> |/ |>> || ||/ ~ ~* ~<=~ ~<~ ~= ~>=~ ~>~ ~~ ~~*";

/// Those that take two untyped operands for text.
pub const TEXT_OPERATORS: &str = "\
    !~ !~* !~~ !~~* < <= <> = > >= || ~ ~* ~~ ~~*";

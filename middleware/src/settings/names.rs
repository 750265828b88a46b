//! The one allow-list for SET, `set_config` and start-up options.

use tiergate_adapters::{SqlError, SqlState};

/// Who acts on a setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Each site that the session uses.
    Site,
    /// The proxy. No site hears of it.
    Own,
}

/// The settings that Postgres reports to a client, at login and whenever they change.
pub const REPORTED: [&str; 13] = [
    "application_name",
    "client_encoding",
    "DateStyle",
    "default_transaction_read_only",
    "in_hot_standby",
    "integer_datetimes",
    "IntervalStyle",
    "is_superuser",
    "server_encoding",
    "server_version",
    "session_authorization",
    "standard_conforming_strings",
    "TimeZone",
];

const OWN: &str = "client_encoding default_transaction_deferrable default_transaction_isolation
    default_transaction_read_only idle_in_transaction_session_timeout idle_session_timeout role
    session_authorization standard_conforming_strings transaction_deferrable transaction_isolation
    transaction_read_only transaction_timeout
    tiergate.commit tiergate.handler tiergate.label tiergate.roles tiergate.site";

/// None of these changes how a site splits text into tokens, or whose rights apply.
/// `cpu_operator_cost` is left out, since row labels depend on it.
const SITE: &str = "application_name array_nulls bytea_output check_function_bodies
    client_min_messages constraint_exclusion cpu_index_tuple_cost cpu_tuple_cost
    cursor_tuple_fraction datestyle default_statistics_target default_table_access_method
    default_tablespace default_text_search_config default_toast_compression default_with_oids
    effective_cache_size effective_io_concurrency escape_string_warning extra_float_digits
    from_collapse_limit geqo geqo_threshold gin_fuzzy_search_limit hash_mem_multiplier
    intervalstyle jit jit_above_cost jit_inline_above_cost jit_optimize_above_cost
    join_collapse_limit lc_monetary lc_numeric lc_time lock_timeout maintenance_work_mem
    max_parallel_maintenance_workers max_parallel_workers_per_gather min_parallel_index_scan_size
    min_parallel_table_scan_size parallel_leader_participation parallel_setup_cost
    parallel_tuple_cost plan_cache_mode quote_all_identifiers random_page_cost
    restrict_nonsystem_relation_kind row_security search_path seq_page_cost statement_timeout
    synchronize_seqscans synchronous_commit timezone timezone_abbreviations transform_null_equals
    work_mem xmlbinary xmloption";

/// Extensions whose settings control logging or run code. Other dotted names are an
/// application's own variables.
const GUARDED_PREFIXES: &str =
    "auto_explain pg_stat_statements pgaudit plperl plpgsql pltcl postgres_fdw sepgsql";

fn listed(list: &str, name: &str) -> bool {
    list.split_ascii_whitespace().any(|entry| entry == name)
}

/// Who acts on the setting with this lower-case name, if a client may set it.
pub fn kind(name: &str) -> Result<Kind, SqlError> {
    match name.split_once('.') {
        _ if listed(OWN, name) => Ok(Kind::Own),
        Some(("tiergate", _)) => {
            let own = OWN.split_ascii_whitespace().filter(|own| own.starts_with("tiergate."));
            let own = own.collect::<Vec<_>>().join(", ");
            let message = format!("unrecognized configuration parameter \"{name}\"");
            Err(SqlError::new(SqlState::UNDEFINED_OBJECT, message)
                .with_hint(format!("Tiergate's settings are {own}.")))
        }
        Some((prefix, _)) if !listed(GUARDED_PREFIXES, prefix) => Ok(Kind::Site),
        None if listed(SITE, name) || name.starts_with("enable_") => Ok(Kind::Site),
        _ => Err(SqlError::refused(format!("parameter \"{name}\" cannot be set through Tiergate"))
            .with_detail(
                "It is not on the list of settings known to be safe on a shared connection.",
            )
            .with_hint("Set it on the site's login role or database instead.")),
    }
}

/// A lower-case name as Postgres spells it.
pub fn canonical_name(name: &str) -> &str {
    REPORTED.into_iter().find(|known| known.eq_ignore_ascii_case(name)).unwrap_or(name)
}

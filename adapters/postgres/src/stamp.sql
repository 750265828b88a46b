-- Two digests: of the schema, and of the login's default settings.
--
-- DDL writes a new version of some catalog row, which has a new xmin. The exception is pg_class,
-- whose rows VACUUM FULL and TRUNCATE also replace, so that is digested by content.
-- Objects that are not built in have OIDs from 16384, which lets the indexes skip the rest.
WITH lasting AS MATERIALIZED (
    SELECT oid, xmin FROM pg_namespace WHERE nspname !~ '^pg_(toast|temp_)'
), relation AS MATERIALIZED (
    SELECT oid, hashtextextended(concat_ws(' ', relname, relnamespace, relkind, relowner, relacl,
               reloptions, relpersistence, relrowsecurity, relforcerowsecurity), oid::int8) AS digest
    FROM pg_class
    WHERE oid >= 16384 AND relnamespace IN (SELECT oid FROM lasting)
), part (owner, version) AS (
    SELECT attrelid, xmin FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0
    UNION ALL SELECT adrelid, xmin FROM pg_attrdef
    UNION ALL SELECT indexrelid, xmin FROM pg_index WHERE indexrelid >= 16384
    UNION ALL SELECT inhrelid, xmin FROM pg_inherits
    UNION ALL SELECT polrelid, xmin FROM pg_policy
    UNION ALL SELECT ev_class, xmin FROM pg_rewrite WHERE oid >= 16384
    UNION ALL SELECT seqrelid, xmin FROM pg_sequence
    UNION ALL SELECT stxrelid, xmin FROM pg_statistic_ext
    UNION ALL SELECT tgrelid, xmin FROM pg_trigger
), member (schema, oid, version) AS (
    SELECT collnamespace, oid, xmin FROM pg_collation WHERE oid >= 16384
    UNION ALL SELECT connamespace, oid, xmin FROM pg_constraint WHERE oid >= 16384
    UNION ALL SELECT oprnamespace, oid, xmin FROM pg_operator WHERE oid >= 16384
    UNION ALL SELECT pronamespace, oid, xmin FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT typnamespace, oid, xmin FROM pg_type WHERE oid >= 16384
), versioned (oid, version) AS (
    SELECT oid, xmin FROM lasting
    -- IS TRUE keeps these as hashed lookups, whatever the statistics say.
    UNION ALL SELECT owner, version FROM part WHERE (owner IN (SELECT oid FROM relation)) IS TRUE
    UNION ALL SELECT oid, version FROM member WHERE (schema IN (SELECT oid FROM lasting)) IS TRUE
    UNION ALL SELECT oid, xmin FROM pg_cast WHERE oid >= 16384
    UNION ALL SELECT oid, xmin FROM pg_enum
    UNION ALL SELECT oid, xmin FROM pg_event_trigger
    UNION ALL SELECT oid, xmin FROM pg_extension
)
SELECT
    concat_ws(':',
        (SELECT sum(digest) FROM relation),
        (SELECT sum(hashtextextended(version::text, oid::int8)) FROM versioned),
        -- Role membership decides which schemas the login may use.
        (SELECT sum(oid::int8) FROM lasting WHERE has_schema_privilege(oid, 'USAGE')),
        (SELECT bool_or(rolsuper) FROM pg_roles WHERE rolname IN (current_user, session_user)),
        -- Views and functions of these roles pass by row security.
        (SELECT sum(oid::int8) FROM pg_roles WHERE rolsuper OR rolbypassrls),
        hashtextextended(concat_ws(' ', current_user, current_setting('server_version'),
            current_setting('TimeZone'), current_setting('DateStyle'),
            current_setting('max_prepared_transactions')), 0),
        extract(epoch FROM pg_conf_load_time())),
    (SELECT coalesce(sum(hashtextextended(concat(setdatabase, ' ', setrole, setconfig), 0)), 0)::text
     FROM pg_db_role_setting
     WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
       AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname = session_user)))

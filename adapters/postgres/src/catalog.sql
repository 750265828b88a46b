-- A site's whole Catalog, as one JSON text: the only row that these statements return.
--
-- This also runs inside a client's transaction. So the first two statements, which use no operator
-- and no unqualified name, put the client's settings aside, and the last puts them back once it
-- has been planned. Nested loops are off because stale catalog statistics would make them quadratic.
--
-- It takes no lock on a user's table. pg_get_expr and its kin would, so expressions are read from
-- their stored node trees. A name in a tree has its spaces and braces escaped, so it cannot pass
-- for the fields matched here. Objects that are not built in have OIDs from 16384.
SELECT WHERE pg_catalog.concat(
    pg_catalog.set_config('tiergate_saved.path', pg_catalog.current_setting('search_path'), true),
    pg_catalog.set_config('tiergate_saved.jit', pg_catalog.current_setting('jit'), true),
    pg_catalog.set_config('tiergate_saved.loop', pg_catalog.current_setting('enable_nestloop'), true)
) IS NULL;

SELECT WHERE pg_catalog.concat(
    pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true),
    pg_catalog.set_config('jit', 'off', true),
    pg_catalog.set_config('enable_nestloop', 'off', true)
) IS NULL;

WITH RECURSIVE
-- Every schema's name by its OID. A lookup here costs less to plan than a join.
schemas (names) AS MATERIALIZED (
    SELECT jsonb_object_agg(oid, CASE WHEN nspname ~ '^pg_temp_' THEN 'pg_temp' ELSE nspname END)
    FROM pg_namespace
),
-- The roles that row security does not bind.
unbound AS MATERIALIZED (SELECT oid FROM pg_roles WHERE rolsuper OR rolbypassrls),
-- The functions that `tiergate provision` installs.
own_function AS MATERIALIZED (
    SELECT oid FROM pg_proc
    WHERE oid >= 16384 AND (TABLE schemas) ->> pronamespace::text = 'tiergate'
),
relation AS MATERIALIZED (
    SELECT oid, relkind, reltype, relrowsecurity, relforcerowsecurity, relispartition, relowner,
           reloptions,
           jsonb_build_object('schema', (TABLE schemas) -> relnamespace::text, 'name', relname) AS name
    FROM pg_class
    WHERE oid >= 16384 AND (relpersistence <> 't' OR relnamespace = pg_my_temp_schema())
      AND relnamespace <> 'pg_toast'::regnamespace
),
relations (names) AS MATERIALIZED (SELECT jsonb_object_agg(oid, name) FROM relation),
user_type AS MATERIALIZED (
    SELECT oid, typtype, typbasetype, typrelid, typdefaultbin, typcategory, typnamespace,
           CASE WHEN typlen = -1 THEN typelem ELSE 0::oid END AS element,
           jsonb_build_object('schema', (TABLE schemas) -> typnamespace::text, 'name', typname) AS name
    FROM pg_type WHERE oid >= 16384
),
types (names) AS MATERIALIZED (SELECT jsonb_object_agg(oid, name) FROM user_type),
attribute AS MATERIALIZED (
    SELECT attrelid, attnum, attname, atttypid, attcollation, attgenerated, attidentity
    FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0 AND NOT attisdropped
),
domain_base (domain, base) AS (
    SELECT oid, typbasetype FROM user_type WHERE typtype = 'd'
    UNION ALL
    SELECT domain, typbasetype FROM domain_base JOIN user_type ON oid = base AND typtype = 'd'
),
owned_sequence (sequence, owner, position, identity) AS MATERIALIZED (
    SELECT objid, refobjid, refobjsubid, deptype = 'i' FROM pg_depend
    WHERE classid = 'pg_class'::regclass AND objid >= 16384 AND refclassid = 'pg_class'::regclass
      AND deptype IN ('a', 'i') AND (objid IN (SELECT seqrelid FROM pg_sequence)) IS TRUE
),
rule AS MATERIALIZED (
    SELECT ev_class, rulename, ev_type, is_instead, relkind,
           ev_action::text AS action, ev_qual::text AS condition
    FROM pg_rewrite JOIN relation ON relation.oid = ev_class
    WHERE ev_class >= 16384 AND ev_enabled <> 'D'
),
trigger AS MATERIALIZED (
    SELECT tgrelid, tgfoid, tgtype, tgqual, format('trigger "%s"', tgname) AS source,
           array_remove(ARRAY[
               CASE WHEN tgtype & 4 <> 0 THEN 'insert' END,
               -- An update that moves a row between partitions deletes it and inserts it.
               CASE WHEN tgtype & 16 <> 0
                      OR (tgtype & 1 <> 0 AND (relispartition OR relkind = 'p')) THEN 'update' END,
               CASE WHEN tgtype & 8 <> 0 THEN 'delete' END,
               CASE WHEN tgtype & 32 <> 0 THEN 'truncate' END], NULL) AS events
    FROM pg_trigger JOIN relation ON relation.oid = tgrelid
    WHERE NOT tgisinternal AND tgenabled <> 'D'
      AND NOT (starts_with(tgname, 'tiergate_') AND tgfoid IN (TABLE own_function))
),

-- Every stored expression, with the relation or the type that it belongs to.
expression (owner, is_type, source, events, tree) AS MATERIALIZED (
    SELECT ev_class, false,
           CASE WHEN ev_type <> '1' THEN format('rule "%s"', rulename)
                WHEN relkind = 'm' THEN 'the materialized view''s query'
                ELSE 'the view''s query' END,
           CASE ev_type WHEN '2' THEN '{update}' WHEN '3' THEN '{insert}' WHEN '4' THEN '{delete}'
                ELSE '{select,insert,update,delete}' END::text[],
           concat(action, ' ', condition) COLLATE "C"
    FROM rule
    UNION ALL
    SELECT tgrelid, false, source, events, tgqual::text FROM trigger WHERE tgqual IS NOT NULL
    UNION ALL
    -- A write that reads its rows also passes through the policies for SELECT.
    SELECT polrelid, false, format('policy "%s"', polname),
           CASE polcmd WHEN 'a' THEN '{insert}' WHEN 'w' THEN '{update}' WHEN 'd' THEN '{delete}'
                ELSE '{select,insert,update,delete}' END::text[],
           concat(polqual, ' ', polwithcheck)
    FROM pg_policy JOIN relation ON relation.oid = polrelid AND relrowsecurity
    -- Our own policies use no other table, and no function but ours and the built-in ones.
    WHERE NOT starts_with(polname, 'tiergate_') OR pg_policy.oid IN (
        SELECT objid FROM pg_depend
        WHERE classid = 'pg_policy'::regclass AND refobjid <> polrelid
          AND refclassid IN ('pg_class'::regclass, 'pg_proc'::regclass, 'pg_operator'::regclass)
          AND refobjid NOT IN (TABLE own_function))
    UNION ALL
    -- An update can say SET c = DEFAULT.
    SELECT adrelid, false,
           format(CASE attgenerated WHEN '' THEN 'the default of column "%s"'
                       ELSE 'generated column "%s"' END, attname),
           CASE attgenerated WHEN 'v' THEN '{select,insert,update,delete}'
                ELSE '{insert,update}' END::text[],
           adbin::text
    FROM pg_attrdef JOIN attribute ON attrelid = adrelid AND attnum = adnum
    UNION ALL
    SELECT greatest(conrelid, contypid), contypid <> 0, format('constraint "%s"', conname),
           '{insert,update}', conbin::text
    FROM pg_constraint WHERE oid >= 16384 AND conbin IS NOT NULL
    UNION ALL
    SELECT indrelid, false, format('index "%s"', (TABLE relations) -> indexrelid::text ->> 'name'),
           '{insert,update}', concat(indexprs, ' ', indpred)
    FROM pg_index WHERE indexprs IS NOT NULL OR indpred IS NOT NULL
    UNION ALL
    SELECT partrelid, false, 'the partition key', '{insert,update}', partexprs::text
    FROM pg_partitioned_table WHERE partexprs IS NOT NULL
    UNION ALL
    -- Only ANALYZE runs these. Postgres 13 lacks the column.
    SELECT stxrelid, false, format('statistics "%s"', stxname), '{}', to_jsonb(each) ->> 'stxexprs'
    FROM pg_statistic_ext AS each
    UNION ALL
    SELECT oid, true, 'a domain''s default', '{insert,update}', typdefaultbin::text
    FROM user_type WHERE typdefaultbin IS NOT NULL
),
-- Each call: its function, whether it is a cast, and for nextval (1574) of a constant, the sequence.
call AS (
    SELECT owner, is_type, source, events, split_part(node, ' ', 1)::oid AS function,
           split_part(node, ' ', 9) IN ('1', '2') AS is_cast,
           CASE WHEN starts_with(node, '1574 ') AND split_part(node, ' ', 15) = '({CONST' THEN (
               SELECT sum((byte::int8 & 255) << (8 * (place::int - 1)))::text
               FROM unnest((string_to_array(split_part(split_part(node, '}', 1), ' [ ', 2), ' '))[1:4])
                    WITH ORDINALITY AS bytes (byte, place)) END AS sequence
    FROM (SELECT owner, is_type, source, events,
                 unnest((string_to_array(tree, '{FUNCEXPR :funcid '))[2:]) AS node
          FROM expression) AS nodes
),
-- Each relation in a query, with the lock that it takes and the privileges that it needs.
range_entry AS (
    SELECT owner, is_type, source, events, split_part(node, ' ', 1)::oid AS target,
           split_part(split_part(node, ' :rellockmode ', 2), ' ', 1) AS lock,
           coalesce(substring(left(node, 300) FROM ' :requiredPerms (\d+) ')::int8, 0) AS privileges
    FROM (SELECT owner, is_type, source, events,
                 unnest((string_to_array(tree, ' :relid '))[2:]) AS node
          FROM expression) AS nodes
    WHERE ascii(node) BETWEEN ascii('1') AND ascii('9')
    OFFSET 0
),
mention AS (
    SELECT owner, is_type, source, events, found[1] AS field,
           unnest(string_to_array(found[2], ' '))::oid AS target
    FROM (SELECT owner, is_type, source, events, regexp_matches(tree,
              '(:opno|:aggfnoid|:winfnoid|resulttype|row_typeid|coltypes) (?:\(o )?(\d+(?: \d+)*)',
              'g') AS found
          FROM expression) AS nodes
),
-- The relations that a write to a view goes through to: those of its outermost FROM. With a
-- subquery there the view is not updatable, but FOR UPDATE may still lock any of its relations.
view_base AS MATERIALIZED (
    SELECT ev_class, nested, (regexp_matches(CASE WHEN nested THEN action ELSE head END,
               ' :relid (\d+) ', 'g'))[1]::oid AS target
    FROM (SELECT ev_class, action, head, strpos(substr(head, 3), '{QUERY ') > 0 AS nested
          FROM (SELECT ev_class, action, split_part(action, ' :jointree {', 1) AS head
                FROM rule WHERE relkind = 'v' AND ev_type = '1') AS heads) AS views
),

-- What each relation or type reaches at first hand. `how` is an event, 'call' or 'type'.
direct (owner, is_type, source, events, how, target) AS MATERIALIZED (
    SELECT owner, is_type, source,
           -- A table's own sequence has its label, so SET c = DEFAULT reaches nothing new.
           CASE WHEN constant AND starts_with(source, 'the default of')
                 AND (sequence::oid, owner) IN (SELECT sequence, owner FROM owned_sequence)
                THEN '{insert}' ELSE events END,
           CASE WHEN constant THEN 'update' ELSE 'call' END,
           CASE WHEN constant THEN sequence::oid ELSE function END
    FROM (SELECT *, (TABLE relations) ? sequence AS constant FROM call OFFSET 0) AS calls
    WHERE NOT is_cast OR function >= 16384
       OR function IN (SELECT castfunc FROM pg_cast WHERE oid >= 16384)
    UNION ALL
    SELECT owner, is_type, source, events, unnest(array_remove(ARRAY[
               -- A rule's entries for OLD and NEW name its own relation, and need no privilege.
               CASE WHEN privileges & 2 <> 0 OR (lock IN ('1', '2') AND target <> owner)
                    THEN 'select' END,
               CASE WHEN privileges & 1 <> 0 THEN 'insert' END,
               CASE WHEN privileges & 4 <> 0 OR lock = '2' THEN 'update' END,
               CASE WHEN privileges & 8 <> 0 THEN 'delete' END], NULL)), target
    FROM range_entry
    UNION ALL
    SELECT owner, is_type, source, events,
           CASE WHEN field IN (':opno', ':aggfnoid', ':winfnoid') THEN 'call' ELSE 'type' END,
           CASE field WHEN ':opno' THEN (SELECT oprcode::oid FROM pg_operator WHERE oid = target)
                ELSE target END
    FROM mention WHERE target >= 16384 OR field IN (':aggfnoid', ':winfnoid')
    UNION ALL
    SELECT ev_class, false, 'a write through the view', ARRAY[event], event, target
    FROM (SELECT *, unnest('{insert,update,delete}'::text[]) AS event FROM view_base) AS writes
    WHERE target NOT IN (0, ev_class)
      -- FOR UPDATE counts as an update, and no INSTEAD trigger or rule stands in its way.
      AND (event = 'update' OR NOT (nested OR (ev_class, event) IN (
          SELECT tgrelid, unnest(events) FROM trigger WHERE tgtype & 64 <> 0
          UNION ALL
          SELECT ev_class, CASE ev_type WHEN '3' THEN 'insert' ELSE 'delete' END
          FROM rule WHERE is_instead AND ev_type IN ('3', '4') AND condition = '<>')))
    UNION ALL
    SELECT owner, is_type, source, events, 'call', 'pg_notify'::regproc::oid
    FROM expression WHERE strpos(tree, '{NOTIFY') > 0
    UNION ALL
    SELECT tgrelid, false, source, events, 'call', tgfoid FROM trigger
    UNION ALL
    SELECT owner, false, format('identity column "%s"', attname), '{insert}', 'update', sequence
    FROM owned_sequence JOIN attribute ON attrelid = owner AND attnum = position WHERE identity
    UNION ALL
    SELECT attrelid, false, format('the type of column "%s"', attname), '{insert,update}',
           'type', atttypid
    FROM attribute WHERE atttypid >= 16384
    UNION ALL
    SELECT reltype, true, '', '{}', 'type', atttypid
    FROM attribute JOIN relation ON oid = attrelid WHERE atttypid >= 16384
    UNION ALL
    SELECT oid, true, '', '{}', 'type', greatest(typbasetype, element)
    FROM user_type WHERE greatest(typbasetype, element) >= 16384
    UNION ALL
    SELECT rngtypid, true, '', '{}', unnest('{type,call,call}'::text[]),
           unnest(ARRAY[rngsubtype, rngcanonical::oid, rngsubdiff::oid])
    FROM pg_range WHERE rngtypid >= 16384
    UNION ALL
    SELECT (to_jsonb(pg_range) ->> 'rngmultitypid')::oid, true, '', '{}', 'type', rngtypid
    FROM pg_range WHERE rngtypid >= 16384
),
-- The same, with each relation or function written as a Reached.
named AS MATERIALIZED (
    SELECT owner, is_type, source, events, coalesce(CASE how
               WHEN 'call' THEN (
                   SELECT jsonb_build_object('function', jsonb_build_object(
                       'schema', (TABLE schemas) -> pronamespace::text, 'name', proname))
                   FROM pg_proc WHERE oid = target)
               ELSE (
                   SELECT jsonb_build_object('relation', jsonb_build_array(jsonb_build_object(
                       'schema', (TABLE schemas) -> relnamespace::text, 'name', relname), how))
                   FROM pg_class WHERE oid = target) END, '"unknown"') AS reaches
    FROM direct WHERE how <> 'type' AND target <> 0
),
type_reach (type, reaches) AS (
    SELECT owner, reaches FROM named WHERE is_type
    UNION
    SELECT owner, reaches FROM type_reach JOIN direct ON target = type AND how = 'type' AND is_type
),
effect AS (
    SELECT owner, source, events, reaches FROM named WHERE NOT is_type
    UNION
    SELECT owner, source, events, reaches
    FROM direct JOIN type_reach ON type = target WHERE how = 'type' AND NOT is_type
),
key AS (
    SELECT conrelid, conname, contype, confrelid, ARRAY[confdeltype, confupdtype]::text[] AS actions,
           ARRAY(SELECT (SELECT attname FROM pg_attribute WHERE attrelid = conrelid AND attnum = n)
                 FROM unnest(conkey) AS n) AS columns,
           ARRAY(SELECT (SELECT attname FROM pg_attribute WHERE attrelid = confrelid AND attnum = n)
                 FROM unnest(confkey) AS n) AS target_columns
    FROM pg_constraint WHERE oid >= 16384 AND contype IN ('p', 'f')
),

-- The fields of each Relation. One that is left out takes its default.
field (owner, key, value) AS (
    SELECT oid, 'name', name::json FROM relation
    UNION ALL
    SELECT oid, 'kind', to_json(CASE
               WHEN relkind IN ('r', 'p') THEN 'table' WHEN relkind IN ('i', 'I') THEN 'index'
               WHEN relkind = 'v' THEN 'view' WHEN relkind = 'm' THEN 'materialized_view'
               WHEN relkind = 'S' THEN 'sequence' WHEN relkind = 'c' THEN 'composite_type'
               ELSE 'opaque' END)
    FROM relation
    UNION ALL
    SELECT attrelid, 'columns', json_agg(json_build_object(
               'name', attname,
               'generated', attgenerated <> '',
               'type_oid', coalesce(base, atttypid)::int8,
               'user_type', coalesce((TABLE types) -> element::text, name),
               -- character(n) ignores trailing spaces, and a string type such as citext may fold case.
               'loose_equality', coalesce(base, atttypid) = 'bpchar'::regtype
                   OR (coalesce(base, atttypid) >= 16384 AND typcategory = 'S')
                   OR attcollation IN (
                       SELECT oid FROM pg_collation WHERE oid >= 16384 AND NOT collisdeterministic)
           ) ORDER BY attnum)
    FROM attribute
    LEFT JOIN user_type ON oid = atttypid
    LEFT JOIN (SELECT * FROM domain_base
               WHERE base NOT IN (SELECT oid FROM user_type WHERE typtype = 'd')) AS bases
           ON domain = atttypid
    GROUP BY attrelid
    UNION ALL
    SELECT polrelid, 'row_security', to_json(min(polname::text))
    FROM pg_policy JOIN relation ON relation.oid = polrelid
    WHERE relrowsecurity AND relforcerowsecurity AND starts_with(polname, 'tiergate_rows_')
      AND NOT polpermissive AND polcmd = '*' AND polroles = '{0}'
    GROUP BY polrelid HAVING count(*) = 1
    UNION ALL
    SELECT oid, 'has_policies', 'true' FROM relation WHERE relrowsecurity
    UNION ALL
    SELECT oid, 'owner_bypasses', 'true' FROM relation
    WHERE relowner IN (TABLE unbound) AND oid IN (SELECT ev_class FROM rule)
    UNION ALL
    SELECT oid, option_name, to_json(option_value::bool)
    FROM (SELECT oid, (pg_options_to_table(reloptions)).* FROM relation WHERE relkind = 'v') AS options
    WHERE option_name = 'security_invoker'
    UNION ALL
    -- The outermost query's OFFSET is written last.
    SELECT ev_class, 'fenced', to_json(starts_with(
               reverse(split_part(reverse(action), reverse(':limitOffset '), 1)), '{'))
    FROM rule WHERE relkind = 'v' AND ev_type = '1'
    UNION ALL
    SELECT ev_class, 'keeps_all_rows', to_json(
               action COLLATE "C" !~ ':(quals|havingQual) [{(]|:hasTargetSRFs true|:rtekind 3 '
               AND cardinality(string_to_array(action, '{RANGETBLREF ')) <= 2)
    FROM rule WHERE relkind = 'v' AND ev_type = '1'
    UNION ALL
    SELECT conrelid, 'primary_key', to_json(columns) FROM key WHERE contype = 'p'
    UNION ALL
    SELECT conrelid, 'foreign_keys', json_agg(json_build_object(
               'columns', columns,
               'target', (TABLE relations) -> confrelid::text,
               'target_columns', target_columns,
               'on_delete', CASE WHEN actions[1] = 'c' THEN 'cascade'
                                 WHEN actions[1] IN ('n', 'd') THEN 'set' ELSE 'check' END,
               'on_update', CASE WHEN actions[2] = 'c' THEN 'cascade'
                                 WHEN actions[2] IN ('n', 'd') THEN 'set' ELSE 'check' END
           ) ORDER BY conname)
    FROM key WHERE contype = 'f' GROUP BY conrelid
    UNION ALL
    SELECT indrelid, 'other_unique',
           to_json(bool_or(indisexclusion OR (indisunique AND NOT indisprimary)))
    FROM pg_index WHERE indrelid >= 16384 GROUP BY indrelid
    UNION ALL
    SELECT indexrelid, 'owner', ((TABLE relations) -> indrelid::text)::json
    FROM pg_index WHERE indrelid >= 16384
    UNION ALL
    SELECT sequence, 'owner', ((TABLE relations) -> owner::text)::json FROM owned_sequence
    UNION ALL
    SELECT inhrelid, 'parents', json_agg((TABLE relations) -> inhparent::text ORDER BY inhseqno)
    FROM pg_inherits GROUP BY inhrelid
    UNION ALL
    SELECT owner, 'effects', json_agg(json_build_object(
               'source', source, 'on', events, 'reaches', reaches) ORDER BY source, events, reaches)
    FROM effect GROUP BY owner
)

SELECT json_build_object(
    'engine', 'postgres',
    'login', current_user,
    'superuser', (SELECT bool_or(rolsuper) FROM pg_roles WHERE rolname IN (current_user, session_user)),
    'settings', (
        SELECT jsonb_object_agg(name, CASE context WHEN 'internal' THEN setting ELSE reset_val END)
            || jsonb_build_object('session_authorization', session_user,
                                  'is_superuser', current_setting('is_superuser'))
        FROM pg_settings
        WHERE name IN ('application_name', 'client_encoding', 'DateStyle',
            'default_transaction_read_only', 'in_hot_standby', 'integer_datetimes', 'IntervalStyle',
            'max_prepared_transactions', 'scram_iterations', 'search_path', 'server_encoding',
            'server_version', 'standard_conforming_strings', 'TimeZone')),
    'schemas', ARRAY(
        SELECT nspname FROM pg_namespace
        WHERE nspname !~ '^pg_(toast|temp_)' AND has_schema_privilege(oid, 'USAGE') ORDER BY 1),
    'relations', ARRAY(
        SELECT json_object_agg(key, value) FROM field
        GROUP BY owner HAVING bool_or(key = 'name') ORDER BY owner),
    'functions', ARRAY(
        SELECT json_build_object(
            'name', json_build_object('schema', (TABLE schemas) -> pronamespace::text, 'name', proname),
            -- An ordered-set aggregate takes some arguments after WITHIN GROUP.
            'min_arguments', CASE prokind WHEN 'a' THEN 0 ELSE pronargs - pronargdefaults END,
            'max_arguments', CASE WHEN provariadic <> 0 THEN NULL
                WHEN prokind = 'p' THEN greatest(pronargs, cardinality(proallargtypes))
                ELSE pronargs END,
            'owner_bypasses', prosecdef AND proowner IN (TABLE unbound),
            'extension', (
                SELECT (SELECT extname FROM pg_extension WHERE oid = refobjid) FROM pg_depend
                WHERE classid = 'pg_proc'::regclass AND objid = pg_proc.oid AND deptype = 'e'),
            'takes_row', EXISTS (
                SELECT FROM pg_type
                WHERE oid = CASE WHEN pronargs = 1 AND provariadic <> 0 THEN provariadic
                                 ELSE proargtypes[0] END
                  AND (typtype IN ('c', 'p') OR typcategory = 'C' OR oid IN (
                      SELECT casttarget FROM pg_cast WHERE oid >= 16384 AND castcontext = 'i'))
                OFFSET 0))
        FROM pg_proc WHERE oid >= 16384 AND NOT pg_is_other_temp_schema(pronamespace) ORDER BY oid),
    'built_in_functions', ARRAY(SELECT DISTINCT proname FROM pg_proc WHERE oid < 16384 ORDER BY 1),
    'operators', ARRAY(
        SELECT json_build_object(
            'name', json_build_object('schema', (TABLE schemas) -> oprnamespace::text, 'name', oprname),
            'function', (
                SELECT json_build_object('schema', (TABLE schemas) -> pronamespace::text, 'name', proname)
                FROM pg_proc WHERE oid = oprcode),
            'operands', ARRAY(
                SELECT json_build_object('schema', (TABLE schemas) -> typnamespace::text, 'name', typname)
                FROM pg_type WHERE oid IN (oprleft, oprright) ORDER BY oid <> oprleft))
        FROM pg_operator
        WHERE oid >= 16384 AND oprcode::oid <> 0 AND NOT pg_is_other_temp_schema(oprnamespace)
        ORDER BY oid),
    'casts', ARRAY(
        SELECT json_build_object(
            'source', (
                SELECT json_build_object('schema', (TABLE schemas) -> typnamespace::text, 'name', typname)
                FROM pg_type WHERE oid = castsource),
            'target', (
                SELECT json_build_object('schema', (TABLE schemas) -> typnamespace::text, 'name', typname)
                FROM pg_type WHERE oid = casttarget),
            'function', (
                SELECT json_build_object('schema', (TABLE schemas) -> pronamespace::text, 'name', proname)
                FROM pg_proc WHERE oid = castfunc),
            'automatic', castcontext <> 'e',
            'assignment_only', castcontext = 'a')
        FROM pg_cast WHERE oid >= 16384 AND castfunc <> 0 ORDER BY oid),
    'types', ARRAY(
        SELECT json_build_object('name', name, 'reaches', coalesce(reaches, '[]'),
            'simple', typtype IN ('b', 'e') AND element = 0, 'domain', typtype = 'd',
            'oid', oid::int8)
        FROM user_type
        LEFT JOIN (SELECT type, json_agg(reaches ORDER BY reaches) AS reaches
                   FROM type_reach GROUP BY type) AS reached ON type = oid
        WHERE NOT pg_is_other_temp_schema(typnamespace)
          -- A table's row type, and the array of it, matter only if a column has a domain.
          AND (reaches IS NOT NULL OR CASE element WHEN 0 THEN oid ELSE element END NOT IN (
              SELECT reltype FROM pg_class WHERE oid >= 16384 AND relkind <> 'c'))
        ORDER BY oid),
    'event_triggers', ARRAY(
        SELECT (SELECT json_build_object('schema', (TABLE schemas) -> pronamespace::text, 'name', proname)
                FROM pg_proc WHERE oid = evtfoid)
        FROM pg_event_trigger WHERE evtenabled <> 'D' ORDER BY evtname)
)::text
WHERE concat(
    set_config('search_path', current_setting('tiergate_saved.path'), true),
    set_config('jit', current_setting('tiergate_saved.jit'), true),
    set_config('enable_nestloop', current_setting('tiergate_saved.loop'), true)
) IS NOT NULL

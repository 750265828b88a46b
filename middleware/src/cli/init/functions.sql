-- Each function that is not built in, with its source. An aggregate has its parts instead.
SELECT nspname::text AS schema, proname::text AS name, lanname::text AS language,
       (SELECT extname::text FROM pg_depend JOIN pg_extension ON pg_extension.oid = refobjid
        WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e' LIMIT 1) AS extension,
       CASE WHEN prokind <> 'a' THEN pg_get_functiondef(p.oid) END AS definition,
       coalesce(pg_get_function_sqlbody(p.oid), prosrc) AS source,
       pg_get_expr(proargdefaults, 0) AS defaults,
       (SELECT substr(setting, 13) FROM unnest(proconfig) AS setting
        WHERE starts_with(setting, 'search_path=')) AS search_path,
       parts.schemas AS part_schemas, parts.names AS part_names
FROM pg_proc AS p
JOIN pg_namespace ON pg_namespace.oid = pronamespace
JOIN pg_language ON pg_language.oid = prolang
CROSS JOIN LATERAL (
    -- A built-in part that is not volatile or stable reads nothing but its arguments.
    SELECT coalesce(array_agg(space.nspname::text), '{}') AS schemas,
           coalesce(array_agg(part.proname::text), '{}') AS names
    FROM pg_aggregate
    JOIN pg_proc AS part ON part.oid IN (aggtransfn, aggfinalfn, aggcombinefn, aggserialfn,
                                         aggdeserialfn, aggmtransfn, aggminvtransfn, aggmfinalfn)
    JOIN pg_namespace AS space ON space.oid = part.pronamespace
    WHERE aggfnoid = p.oid AND (part.oid >= 16384 OR part.provolatile <> 'i')
) AS parts
WHERE p.oid >= 16384 AND nspname !~ '^pg_temp_'
ORDER BY p.oid

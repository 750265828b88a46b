-- What provisioning may change in a database, as one JSON text. $1 starts the names of its roles.
-- Each `target` is quoted, and ready to follow ALTER or GRANT ... ON.
WITH schema AS (
    SELECT * FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
), extension AS (
    SELECT classid, objid FROM pg_depend WHERE deptype = 'e'
), object (kind, target, schema, name, owner, acl, in_extension, detail) AS (
    SELECT 'database', quote_ident(datname), '', datname, datdba,
           coalesce(datacl, acldefault('d', datdba)), false,
           jsonb_build_object('held', ARRAY(
               SELECT held FROM unnest('{CONNECT,CREATE,TEMPORARY}'::text[]) held
               WHERE has_database_privilege(session_user, oid, held)))
    FROM pg_database WHERE datname = current_database()
    UNION ALL
    SELECT 'schema', quote_ident(nspname), nspname, nspname, nspowner, nspacl,
           ('pg_namespace'::regclass, oid) IN (TABLE extension),
           jsonb_build_object('held', ARRAY(
               SELECT held FROM unnest('{USAGE,CREATE}'::text[]) held
               WHERE has_schema_privilege(session_user, oid, held)))
    FROM schema
    UNION ALL
    SELECT 'routine', p.oid::regprocedure::text, nspname, proname, proowner,
           coalesce(proacl, acldefault('f', proowner)),
           ('pg_proc'::regclass, p.oid) IN (TABLE extension) OR EXISTS (
               SELECT FROM pg_depend
               WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'i'),
           jsonb_build_object(
               'definer', prosecdef AND prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype),
               'source', CASE nspname WHEN 'tiergate' THEN prosrc ELSE '' END)
    FROM pg_proc p JOIN schema ON schema.oid = pronamespace
    UNION ALL
    SELECT 'type', format('%I.%I', nspname, typname), nspname, typname, typowner, NULL,
           ('pg_type'::regclass, t.oid) IN (TABLE extension), '{}'
    FROM pg_type t JOIN schema ON schema.oid = typnamespace
    WHERE typtype IN ('d', 'e', 'r') OR typrelid IN (SELECT oid FROM pg_class WHERE relkind = 'c')
    UNION ALL
    SELECT CASE relkind WHEN 'S' THEN 'sequence' WHEN 'v' THEN 'view'
                WHEN 'r' THEN 'table' WHEN 'p' THEN 'table' ELSE 'other_relation' END,
           c.oid::regclass::text, nspname, relname, relowner, relacl,
           ('pg_class'::regclass, c.oid) IN (TABLE extension),
           jsonb_build_object(
               'parents', ARRAY(
                   SELECT inhparent::regclass::text FROM pg_inherits WHERE inhrelid = c.oid
                   UNION ALL
                   SELECT refobjid::regclass::text FROM pg_depend
                   WHERE relkind = 'S' AND classid = 'pg_class'::regclass AND objid = c.oid
                     AND refclassid = 'pg_class'::regclass AND deptype IN ('a', 'i')),
               'partition', relispartition,
               'barrier', EXISTS (
                   SELECT FROM pg_options_to_table(reloptions)
                   WHERE CASE option_name WHEN 'security_barrier' THEN option_value::bool END),
               'secured', relrowsecurity,
               'forced', relforcerowsecurity,
               'column_grantees', ARRAY(
                   SELECT DISTINCT CASE grantee WHEN 0 THEN '' ELSE pg_get_userbyid(grantee) END
                   FROM pg_attribute, aclexplode(attacl) WHERE attrelid = c.oid AND NOT attisdropped),
               'columns', (
                   SELECT coalesce(jsonb_object_agg(attname, pg_get_expr(adbin, adrelid)), '{}')
                   FROM pg_attribute
                   LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum AND attgenerated = ''
                   WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
               'policies', (
                   SELECT coalesce(jsonb_object_agg(
                       polname, coalesce(obj_description(oid, 'pg_policy'), '')), '{}')
                   FROM pg_policy WHERE polrelid = c.oid AND starts_with(polname, 'tiergate_')),
               'stamp', (
                   SELECT CASE tgenabled WHEN 'D' THEN ''
                          ELSE coalesce(obj_description(t.oid, 'pg_trigger'), '') END
                   FROM pg_trigger t
                   WHERE tgrelid = c.oid AND tgname = 'tiergate_stamp' AND tgparentid = 0))
    FROM pg_class c JOIN schema ON schema.oid = relnamespace
    WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
)
SELECT jsonb_build_object(
    'login', session_user,
    'may_create_roles', rolsuper OR rolcreaterole,
    'inherits', rolsuper OR rolinherit,
    'roles', (
        SELECT coalesce(jsonb_object_agg(rolname, jsonb_build_object(
            'joined', pg_has_role(session_user, r.oid, 'USAGE'),
            'powerful', rolsuper OR rolcreaterole OR rolcreatedb OR rolreplication OR rolbypassrls,
            'member_of', ARRAY(
                SELECT pg_get_userbyid(roleid) FROM pg_auth_members WHERE member = r.oid))), '{}')
        FROM pg_roles r WHERE starts_with(rolname, $1)),
    'defaults', ARRAY(
        SELECT jsonb_build_object(
            'creator', pg_get_userbyid(defaclrole),
            'schema', (SELECT nspname FROM pg_namespace WHERE oid = defaclnamespace),
            'class', CASE defaclobjtype WHEN 'r' THEN 'TABLES' WHEN 'S' THEN 'SEQUENCES' ELSE 'SCHEMAS' END,
            'grantee', CASE grantee WHEN 0 THEN '' ELSE pg_get_userbyid(grantee) END,
            'privilege', privilege_type)
        FROM pg_default_acl, aclexplode(defaclacl)
        WHERE defaclobjtype IN ('r', 'S', 'n') AND grantee <> defaclrole),
    'objects', ARRAY(
        SELECT detail || jsonb_build_object(
            'kind', kind, 'target', target, 'schema', schema, 'name', name,
            'owner', pg_get_userbyid(owner), 'in_extension', in_extension,
            'grants', ARRAY(
                SELECT ARRAY[CASE grantee WHEN 0 THEN '' ELSE pg_get_userbyid(grantee) END::text,
                             privilege_type]
                FROM aclexplode(acl) WHERE grantee <> owner))
        FROM object ORDER BY target COLLATE "C"))::text
FROM pg_roles WHERE rolname = session_user

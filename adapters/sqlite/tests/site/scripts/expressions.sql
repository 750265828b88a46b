SELECT 1, -2, 3000000000, 1.50, 1e3, 'a', NULL, true, -2147483648, 'it''s', E'a\nb', $$x$$
SELECT 7 / 2, -7 / 2, -7 % 3, 2 ^ 10, 1::int2 + 1::int2, 1 + 1::int8, 5 & 3, 1 << 4, abs(-3), - (2 + 1)
SELECT 2147483647 + 1
SELECT 9223372036854775807 + 1
SELECT 1 / 0
SELECT 1.0 / 0
SELECT 1::float8 / 0
SELECT 1e308::float8 * 10
SELECT 0.1 + 0.2, 1.10 * 2.0, 1 / 3.0, 10 / 4.0, 100000 / 7.0, 0.001 / 7, 5.5 % 2, 0.00 + 1, 0.0 * 1.00, 0 / 3.0, 2.0 / 3, -2.0 / 3
SELECT round(2.5), round(-2.5), round(2.345, 2), round(1234, -2), trunc(2.99, 1), ceil(-1.5), floor(-1.5), round(2.5::float8), round(3), sign(-2.5), ceil(0.001), round(0.004, 2)
SELECT 0.1::float8 + 0.2::float8, 1e15::float8, 1e14::float8, 1e-5::float8, 0.1::real, 1234567::real, 0.1::real + 1, 'inf'::float8, sqrt(2), 0.1::real = 0.1, 100::float8
SELECT 2.5::int, 2.5::float8::int, '12'::int2, true::int, 1::bool, 1.239::numeric(4,2), 'abcd'::varchar(2), 'a'::char(3), true::text, 0.1::float8::numeric, 100::float8::numeric
SELECT 'x'::int
SELECT 70000::int2
SELECT 100::numeric(3,1)
SELECT 1 = 'a'::text
SELECT 1 + true
SELECT 1 WHERE 1
SELECT 1.0 = 1.00, 10.0 > 9.0, 'a' < 'b', 'a '::char(2) = 'a'::char(1), NULL = 1, 1 IS DISTINCT FROM NULL, (1, 2) < (1, 3), NULL::bool IS NOT TRUE
SELECT 1 IN (1, 2), 3 NOT IN (1, NULL), 2 BETWEEN 1 AND 3, 2 BETWEEN SYMMETRIC 3 AND 1, (1, 2) IN ((1, 2), (3, 4)), 1.0 IN (1, 2)
SELECT 1 = ANY('{1,2}'), 3 = ANY('{1,NULL}'), 1 = ANY('{}'), 1 = ANY(NULL::int[]), 3 > ALL(array[1, 2]), 1 <> ALL('{2}'), 'ab' LIKE ANY(array['x', 'a%'])
SELECT 'abc' LIKE 'A%', 'abc' ILIKE 'A%', 'a_c' LIKE 'a\_c', 'é' LIKE '_', 'a%' LIKE 'a!%' ESCAPE '!', 'abab' LIKE '%ab', 'a' NOT LIKE '', 'abc' ~ '^a.c$', 'ABC' !~* 'b'
SELECT 'a' || 1, 1.50 || 'b', 'a' || NULL, true || 'x', concat('a', NULL, 1, true), concat_ws('-', 'a', NULL, 'b'), length('héllo'), upper('abc'), initcap('ab cd')
SELECT substr('hello', 2, 2), substring('hello' FROM 0 FOR 3), left('hello', -1), right('hello', 2), position('l' IN 'hello'), trim('  a '), trim(LEADING 'x' FROM 'xxa'), lpad('a', 3, 'xy'), replace('aba', 'a', 'c'), split_part('a,b', ',', 2), md5('a'), repeat('ab', 2), reverse('ab')
SELECT coalesce(NULL, 1, 2.5), nullif(1, 1), nullif(2, 1), greatest(1, NULL, 3), least(10.0, 9.5), CASE WHEN false THEN 1 END, CASE 2 WHEN 1 THEN 'a' WHEN 2 THEN 'b' END
SELECT CASE WHEN true THEN 1 ELSE true END
SELECT date '2024-02-29' + 1, date '2024-03-01' - date '2024-02-01', timestamp '2024-01-31 10:00' + interval '1 month', timestamptz '2024-01-01 00:00+02', time '23:00' + interval '2 h'
SELECT timestamp '2024-01-03 01:00' - timestamp '2024-01-01', interval '1.5 days', interval '1 year -2 mons 3 min', interval '1 day' / 3, 2 * interval '90 s', interval '1 day' = interval '24 h', '2024-01-01 00:00:00.567'::timestamp(1), - interval '1 day 2 h'
SELECT extract(year FROM date '2024-05-06'), extract(epoch FROM timestamptz '2024-01-01'), extract(second FROM time '01:02:03.5'), date_part('dow', date '2024-05-06'), date_trunc('month', timestamp '2024-05-06 07:08'), date_trunc('week', date '2024-05-08'), extract(epoch FROM interval '1 year 1 day')
SELECT to_char(timestamp '2024-05-06 17:08:09.123', 'YYYY-MM-DD"T"HH24:MI:SS.MS Mon'), to_timestamp(1600000000), timestamp '2024-06-01' AT TIME ZONE 'Europe/Paris', date '2024-01-01' < timestamp '2024-01-01 00:00:01'
SELECT date '2023-02-29'
SELECT 'soon'::timestamp
SELECT now() = current_timestamp, current_date = now()::date, now() > now() - interval '1 day'
SELECT '\x00ff'::bytea, 'a\\b\001'::bytea, length('\x0102'::bytea), 'A0EEBC999C0B4EF8BB6D6BB9BD380A11'::uuid, length(gen_random_uuid()::text)
SELECT '{"b": 1.10, "a":[1, "x"], "b": 2e1}'::jsonb, '{"b":  1}'::json, '{"a":{"b":"c"}}'::jsonb -> 'a' ->> 'b', '[1,2]'::json -> -1, '{"a":[1,2]}'::jsonb @> '{"a":[2]}', '{"a":1}'::jsonb ? 'a', '{"a":[5]}'::jsonb #>> '{a,0}', '1.0'::jsonb = '1'::jsonb
SELECT json_build_object('a', 1, 'b', NULL), jsonb_build_array(1.5, 'x', true), to_jsonb(timestamptz '2024-01-01'), '{"a":1}'::jsonb || '{"b":2}', jsonb_typeof('1')
SELECT '{'::jsonb
SELECT array[1, 2], array['a b', NULL, ''], '{t,f}'::bool[], (array[5, 6])[2], cardinality(array[1]), array_to_string(array[true, false], ','), array[1 + 1, 2.5]
SELECT $1 + 1, $2 || 'x', $3::date, $4 <- 1 | a | 2024-01-01 | ∅
SELECT 1 WHERE 2 = ANY($1) AND $2 LIMIT $3 <- {1,2} | yes | 5
SELECT $1 + 1 <- x
SELECT $2::int <- 1 | 2
SET TimeZone = 'America/New_York'
SELECT timestamptz '2024-07-01 12:00+00', timestamptz '2024-03-10 02:30', timestamptz '2024-11-03 01:30', timestamptz '2024-03-09 12:00' + interval '1 day', timestamptz '2024-01-01 01:00+00'::date, date_trunc('day', timestamptz '2024-01-01 01:00+00')
SET extra_float_digits = 0; SET bytea_output = escape
SELECT 0.1::float8 + 0.2::float8, 1 / 3::real, '\x5c00'::bytea

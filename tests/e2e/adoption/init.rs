use tiergate_tests::{Kind, on_both_kinds, run, scratch};

use super::{Adopted, PLAIN_PASSWORD, assert_findings, findings, init, site_names};
use crate::TIERGATE;

on_both_kinds!(odd_names_stay_text);

async fn odd_names_stay_text(kind: Kind) {
    let names = ["a.b", "q\"\"\\", "x\n[users.eve]", "Größe #1", "s**", "del\u{7f}"];
    let mut setup = names.map(|name| format!("CREATE TABLE \"{name}\" (n integer);")).concat();
    if kind == Kind::Postgres {
        setup += "CREATE TABLE child () INHERITS (\"x\n[users.eve]\");
                  CREATE FUNCTION \"f\ny = 1\"() RETURNS int LANGUAGE plpgsql
                  AS 'BEGIN RETURN (TABLE \"gone\n[users.eve]\"); END'";
    }
    let database = kind.database(&setup).await;
    let config = init(&[&database.url()]).await;
    assert!(!config.contains("\n[users.eve]"), "{config}");
    assert_findings(&findings(&config).await, &[PLAIN_PASSWORD]);
    let adopted = Adopted::serve(&config);
    let client = adopted.connect(site_names(&config)[0], "public").await;
    for name in names {
        assert_eq!(client.one(&format!("SELECT count(*) FROM \"{name}\"")).await, "0");
    }
}

#[tokio::test]
async fn files_of_one_name_become_two_sites_that_work_from_anywhere() {
    let folder = scratch();
    for name in ["a", "b"] {
        std::fs::create_dir(folder.path().join(name)).unwrap();
        let file = rusqlite::Connection::open(folder.path().join(name).join("my app.db")).unwrap();
        file.execute_batch(&format!("CREATE TABLE {name} AS SELECT 7 AS n")).unwrap();
    }
    let arguments = ["init", "sqlite:a/my app.db", "sqlite:b/my app.db"];
    let config = run(TIERGATE.command(folder.path()).args(arguments), "").await.success();
    assert_eq!(site_names(&config), ["my_app", "my_app_2"]);
    let adopted = Adopted::serve(&config);
    let client = adopted.connect("my_app_2", "public").await;
    assert_eq!(client.one("SELECT n FROM b").await, "7");
    assert_eq!(client.one("SHOW transaction_isolation").await, "serializable");
}

#[tokio::test]
async fn a_bad_url_prints_no_configuration_and_no_password() {
    let database = Kind::Sqlite.database("CREATE TABLE t (n integer)").await;
    let url = database.url();
    for (urls, words) in [
        (&["mysql://app:hunter2@127.0.0.1/db"][..], "expected postgres://"),
        (&["sqlite:absent.db"], "absent.db"),
        (&[&url, &url], "same database"),
    ] {
        let output = TIERGATE.run(&[&["init"], urls].concat(), "").await;
        assert_eq!((output.code, output.stdout.as_str()), (Some(1), ""));
        assert!(output.stderr.contains(words), "{}", output.stderr);
        assert!(!output.stderr.contains("hunter2"));
    }
}

#[tokio::test]
async fn the_default_isolation_is_never_weakened() {
    let database = Kind::Postgres.database("").await;
    for (own, kept) in [("read committed", "read committed"), ("repeatable read", "serializable")] {
        let setting =
            format!("ALTER ROLE CURRENT_USER SET default_transaction_isolation = '{own}'");
        database.run(&setting).await;
        assert!(init(&[&database.url()]).await.contains(&format!("isolation = \"{kept}\"")));
    }
}

#[tokio::test]
async fn footprints_are_drafted_or_marked_for_review() {
    let plpgsql = |name: &str, body: &str| {
        format!("CREATE FUNCTION {name} RETURNS void LANGUAGE plpgsql AS $$ {body} END $$;")
    };
    let setup = [
        "CREATE EXTENSION pgcrypto; CREATE EXTENSION tablefunc;
         CREATE TABLE a (n int); CREATE TABLE b (n int); CREATE SEQUENCE s;
         CREATE SCHEMA other; CREATE TABLE other.b (n int);
         CREATE FUNCTION atomic() RETURNS int BEGIN ATOMIC DELETE FROM a; RETURN (TABLE b); END;
         CREATE FUNCTION pinned() RETURNS int LANGUAGE sql SET search_path = other AS 'TABLE b';
         CREATE FUNCTION step(int, int) RETURNS int LANGUAGE sql AS 'TABLE a';
         CREATE AGGREGATE total(int) (sfunc = step, stype = int);
         CREATE OPERATOR ### (function = step, leftarg = int, rightarg = int);
         CREATE DOMAIN checked AS int CHECK (step(VALUE, 1) > 0);"
            .to_owned(),
        plpgsql("anywhere()", "BEGIN PERFORM FROM b;"),
        plpgsql("subscript()", "DECLARE x int[]; BEGIN x[(TABLE a)] := nextval('s');"),
        plpgsql("looping()", "DECLARE r a%ROWTYPE; c CURSOR FOR TABLE a; BEGIN r.n = 1; OPEN c;"),
        plpgsql("ping()", "BEGIN PERFORM pong(); UPDATE a SET n = 1;"),
        plpgsql("pong()", "BEGIN PERFORM ping();"),
        plpgsql("operates()", "BEGIN RAISE NOTICE '%', 1 ### 2;"),
        plpgsql("typed()", "DECLARE x checked := 1; BEGIN"),
        plpgsql("defaulted(x int DEFAULT step(1, 1))", "BEGIN"),
        plpgsql("dynamic()", "DECLARE c refcursor; BEGIN OPEN c FOR EXECUTE 'TABLE a';"),
        plpgsql("indirect()", "BEGIN PERFORM dynamic();"),
        plpgsql("overloaded()", "BEGIN"),
        plpgsql("overloaded(x text)", "BEGIN EXECUTE x;"),
        plpgsql("xml()", "BEGIN PERFORM query_to_xml('TABLE a', true, true, '');"),
        plpgsql("defines()", "BEGIN DROP TABLE a;"),
    ];
    let database = Kind::Postgres.database(&setup.concat()).await;
    let config = init(&[&database.url()]).await;
    let reads_a = r#"reads = ["a"]"#;
    for (name, footprint) in [
        ("atomic", r#"reads = ["b"], writes = ["a"]"#),
        ("pinned", r#"reads = ["other.b"]"#),
        ("anywhere", r#"reads = ["other.b", "b"]"#),
        ("subscript", r#"reads = ["a"], writes = ["s"]"#),
        ("pong", r#"writes = ["a"]"#),
        ("total", reads_a),
        ("looping", reads_a),
        ("operates", reads_a),
        ("typed", reads_a),
        ("defaulted", reads_a),
    ] {
        assert!(config.contains(&format!("\n{name} = {{ {footprint} }}\n")), "{name}:\n{config}");
    }
    assert!(config.contains("\ndigest = {}\n"), "{config}");
    for name in ["dynamic", "indirect", "overloaded", "xml", "defines", "crosstab"] {
        let start = format!("# {name} = ");
        let is_marked = config.lines().any(|it| it.starts_with(&start) && it.contains("REVIEW"));
        assert!(is_marked, "{name}:\n{config}");
    }
}

/// Each place in PL/pgSQL that can hold SQL reads a table of its own, marked by `@`.
#[tokio::test]
async fn no_part_of_a_plpgsql_body_is_missed() {
    let body = "#variable_conflict use_column
        <<outer_block>> DECLARE
            r row_like; moods mood[]; m mood; i int := (@); j int DEFAULT (@); -- a comment; TABLE x
            c CURSOR (k int) FOR @; d refcursor;
        BEGIN
            r.n = (@); moods[(@)] := 'calm';
            SELECT 'calm', (@) INTO STRICT m, r.n; SELECT INTO i n FROM (@) AS s;
            IF (@) > 0 THEN NULL; ELSIF (@) > 0 THEN PERFORM (@); ELSE ASSERT (@) > 0, 'no'; END IF;
            CASE (@) WHEN 1, (@) THEN NULL; END CASE; CASE WHEN (@) > 0 THEN NULL; END CASE;
            WHILE (@) > 0 LOOP EXIT WHEN (@) > 0; CONTINUE; END LOOP;
            FOR k IN REVERSE (@)..(@) BY (@) LOOP END LOOP; FOR k IN 1..2 LOOP END LOOP;
            FOR r IN @ LOOP RETURN NEXT (@); END LOOP; FOR x IN c((@)) LOOP END LOOP;
            FOREACH i IN ARRAY ARRAY(@) LOOP END LOOP;
            OPEN c((@)); FETCH c INTO i; CLOSE c; OPEN d NO SCROLL FOR @;
            GET DIAGNOSTICS i = ROW_COUNT; /* EXECUTE */
            DECLARE z int = (@); BEGIN RETURN QUERY @; END;
        EXCEPTION WHEN unique_violation OR SQLSTATE '22012' THEN
            RAISE NOTICE '% then; loop', (@) USING TABLE = (@), HINT = (@); RAISE;
        END outer_block";
    let mut setup = "CREATE TYPE mood AS ENUM ('calm'); CREATE TABLE row_like (n int);".to_owned();
    let (mut body, mut tables) = (body.to_owned(), Vec::new());
    while body.contains('@') {
        let table = format!("t{:02}", tables.len());
        body = body.replacen('@', &format!("TABLE {table}"), 1);
        setup += &format!("CREATE TABLE {table} (n int);");
        tables.push(table);
    }
    setup += &format!("CREATE FUNCTION f() RETURNS SETOF int LANGUAGE plpgsql AS $${body}$$");
    let database = Kind::Postgres.database(&setup).await;
    let config = init(&[&database.url()]).await;
    assert!(config.contains(&format!("\nf = {{ reads = {tables:?} }}\n")), "{config}");
}

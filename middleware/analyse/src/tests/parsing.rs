use std::sync::Arc;

use super::{Session, sites};
use crate::{Analyser, Schema};

#[test]
fn scripts_split_where_postgres_splits_them() {
    let analyser = Analyser::new(100);
    let split = |text: &'static str| -> Vec<_> {
        analyser
            .parse(text)
            .unwrap()
            .iter()
            .map(|statement| text[statement.range.clone()].trim())
            .collect()
    };
    assert!(split(" ; /* nothing */ ; -- at all").is_empty());
    assert_eq!(split("SELECT ';';; SELECT $$;$$ -- ;"), ["SELECT ';'", "SELECT $$;$$ -- ;"]);
    assert_eq!(split("CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2); END").len(), 2);
    assert_eq!(split("CREATE PROCEDURE p() BEGIN ATOMIC SELECT 1; END; BEGIN; END").len(), 3);
}

#[test]
fn syntax_errors_have_the_message_and_position_of_postgres() {
    let error = |text| {
        let error = Analyser::new(100).parse(text).unwrap_err();
        format!("{error} {:?}", error.position)
    };
    assert_eq!(error("SELECT 'é'; SELEC 1"), "syntax error at or near \"SELEC\" (42601) Some(13)");
    assert_eq!(error("SELECT 1 +;"), "syntax error at or near \";\" (42601) Some(11)");
    assert_eq!(error("SELECT 1 +"), "syntax error at end of input (42601) Some(11)");
    assert_eq!(error("SELECT 'a"), "unterminated quoted string at or near \"'a\" (42601) Some(8)");
    assert!(error("SELECT '\0'").contains("22021"));
}

#[test]
fn commands_are_told_apart() {
    let transcript = r#"
        START TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY => Begin { modes: Modes { isolation: Some("read committed"), read_only: Some(true), deferrable: None }, tag: "START TRANSACTION" }
        END AND CHAIN => Commit { chain: true }
        /* why */ ROLLBACK TO "A" => RollbackTo("A")
        SET TRANSACTION NOT DEFERRABLE => SetTransaction(Modes { isolation: None, read_only: None, deferrable: Some(false) })
        SET search_path = '$user', Public, "user", '' => Set { name: "search_path", value: Some("\"$user\", public, \"user\", \"\""), local: false, tag: "SET" }
        SET LOCAL "DateStyle" TO iso, mdy => Set { name: "datestyle", value: Some("iso, mdy"), local: true, tag: "SET" }
        SET a.b = -1.5 => Set { name: "a.b", value: Some("-1.5"), local: false, tag: "SET" }
        SET a.b = -2.5 => Set { name: "a.b", value: Some("-2.5"), local: false, tag: "SET" }
        SET TIME ZONE INTERVAL '2' HOUR => Set { name: "timezone", value: Some("INTERVAL '2 hours'"), local: false, tag: "SET" }
        RESET ROLE => Set { name: "role", value: None, local: false, tag: "RESET" }
        SET work_mem = 1, 2 => Refused
        SHOW TRANSACTION ISOLATION LEVEL => Show("transaction_isolation")
        DISCARD TEMP => Discard(Temp)
        EXPLAIN EXECUTE p(1 + 1, ARRAY['a']::text[]) => Execute { name: "p" }
        EXECUTE p((TABLE secret)) => Refused
        EXECUTE p(peek()) => Refused
        EXECUTE p(1::checked) => Refused
        EXECUTE p(1 === 1) => Refused
        DEALLOCATE ALL => Deallocate(None)
        DECLARE c CURSOR WITH HOLD FOR SELECT 1 => Declare { name: "c", hold: true }
        MOVE 2 IN c => Fetch { name: "c" }
        CLOSE ALL => Close(None)
        UNLISTEN * => Unlisten(None)
        SET TRANSACTION SNAPSHOT 'a' => Refused"#;
    let analyser = Analyser::new(100);
    for line in transcript.trim().lines() {
        let (text, expected) = line.split_once(" => ").unwrap();
        let found = format!("{:?}", analyser.parse(text).unwrap()[0].command());
        assert!(found.starts_with(expected), "{text}: {found}");
    }
}

#[test]
fn statements_of_one_shape_share_a_plan_within_a_scope() {
    let mut session = Session::at("high");
    let plan = |session: &Session, id: u32| {
        session
            .plan(&format!("SELECT 'v{id}' FROM secret WHERE id = {id} -- {id}"))
            .map(|planned| planned.1)
    };
    let first = plan(&session, 1).unwrap();
    assert!(Arc::ptr_eq(&first, &plan(&session, 234).unwrap()));
    session.schemas[0] = Some(Arc::new(Schema::new(sites::catalog("clinic"))));
    assert!(!Arc::ptr_eq(&first, &plan(&session, 1).unwrap()));
    let mut session = Session { label: "low", ..session };
    assert!(plan(&session, 1).is_err());
    (session.label, session.role) = ("high", "clerk");
    assert!(plan(&session, 1).is_err());
    (session.role, session.path) = ("owner", Some("vault"));
    assert!(plan(&session, 1).is_err());
}

#[test]
fn a_literal_that_matters_is_never_served_from_another() {
    Session::at("low").run(
        r#"
        SELECT nextval('t_id_seq') => clinic
        SELECT nextval('secret_seq') => 42501 "secret"
        SELECT set_config('a', '', false) => clinic sets:a:false
        SELECT set_config('role', '', false) => clinic sets:role:false
        TABLE U&"low_b!0061se" UESCAPE '!' => clinic read:low_base
        TABLE U&"low_b!0061se" UESCAPE '#' => 42P01
        COPY u TO '' => clinic read:u
        COPY u TO 'file' => 42501
        VACUUM (FULL 0) u => clinic read:u outside
        VACUUM (FULL 1) u => clinic define:u outside
        "#,
    );
}

fn on_small_stack(test: impl FnOnce(Session) + Send + 'static) {
    let thread = std::thread::Builder::new().stack_size(2 << 20);
    thread.spawn(|| test(Session::at("low"))).unwrap().join().unwrap();
}

#[test]
fn depth_is_bounded() {
    on_small_stack(|session| {
        let nested =
            |open: &str, close: &str, n| format!("SELECT {}1{}", open.repeat(n), close.repeat(n));
        let kinds = [
            ("", "+1"),
            ("", "::int"),
            ("", " UNION SELECT 1"),
            ("abs(", ")"),
            ("(SELECT ", ")"),
            ("NOT ", ""),
        ];
        for (open, close) in kinds {
            session.run(&format!("{} => clinic", nested(open, close, 300)));
            session.run(&format!("{} => 54000", nested(open, close, 10_000)));
        }
        session.run(&format!("{} => clinic", nested("", "+1", 990)));
        session.run(&format!("{} => clinic", nested("", " UNION SELECT 1", 1980)));
        session.run(&format!("{} => 54000", nested("(", ")", 10_000)));
        let chain = "+1".repeat(1_000_000);
        session.run(&format!("SELECT 1{chain} => 54000"));
        // Finding this error's position recurses down the chain.
        session.run(&format!("(SELECT 1 LIMIT 1) LIMIT 1{chain} => 42601"));
    });
}

#[test]
fn a_huge_statement_is_checked_throughout_and_holds_little() {
    on_small_stack(|session| {
        let rows =
            "(1, 'some text to fill the row', NULL, -2.5), (2, 'and some more'::text, now()),"
                .repeat(64_000);
        let insert = |middle| format!("INSERT INTO u VALUES {rows}{middle},{rows}(2)");
        let (statement, plan) = session.plan(&insert("(3)")).unwrap();
        assert_eq!(plan.accesses.len(), 1);
        assert!(statement.footprint_bytes() < 4096);
        session.run(&format!("{} => 42501 \"secret\"", insert("((TABLE secret))")));
    });
}

#[test]
fn blanking_a_long_list_hides_no_literal_that_matters() {
    let rows = "(NEXTVAL('t_id_seq')),".repeat(3000);
    let text = format!("VALUES {rows}(NEXTVAL('secret_seq')),{rows}(1)");
    Session::at("low").run(&format!("{text} => 42501 \"secret\""));
}

#[test]
fn the_size_of_a_tree_is_bounded() {
    Session::at("low").run(&format!("SELECT {}1 => 54000 too many parts", "a+b,".repeat(100_000)));
}

/// Every text of a few awkward pieces, after the analyser has seen all of them.
#[test]
fn a_statement_recognised_without_the_scanner_is_what_the_scanner_finds() {
    const PIECES: [&str; 18] = [
        "7",
        "123456789",
        "9876543210",
        " ",
        "\n",
        "-",
        "+",
        ".",
        "e",
        "_",
        ",",
        ";",
        "\"",
        "'",
        "$",
        "/*",
        "*/",
        "x",
    ];
    let analyser = crate::Analyser::new(100);
    let mut texts = vec!["SELECT ".to_owned()];
    for _ in 0..4 {
        texts =
            texts.iter().flat_map(|text| PIECES.map(|piece| format!("{text}{piece}"))).collect();
    }
    texts.retain(|text| text.contains(['7', '9']));
    texts.iter().for_each(|text| drop(analyser.scan(text)));
    let mut recognised = 0;
    for text in &texts {
        let Some(guessed) = analyser.recognise(text) else { continue };
        let script = analyser.scan(text).unwrap_or_else(|error| panic!("{text:?}: {error}"));
        let [scanned] = &script[..] else { panic!("{text:?} is not one statement") };
        assert!(std::sync::Arc::ptr_eq(&guessed.parsed, &scanned.parsed), "{text:?}");
        assert_eq!(
            (&guessed.range, &guessed.literals),
            (&scanned.range, &scanned.literals),
            "{text:?}"
        );
        recognised += 1;
    }
    assert!(recognised > 500, "only {recognised} were recognised");
}

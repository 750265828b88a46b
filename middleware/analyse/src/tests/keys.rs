use tiergate_adapters::frame::Reader;
use tiergate_adapters::frame::frontend::Arguments;

use super::Session;

/// The keys of a statement's first table, given at most one argument: its type, format and bytes.
fn keys(session: &Session, text: &str, argument: Option<(u32, u8, &[u8])>) -> Option<Vec<u64>> {
    let (oid, format, value) = argument.unwrap_or_default();
    let body = [&[0, 1, 0, format, 0, 1, 0, 0, 0, value.len() as u8], value, &[0, 0]].concat();
    let arguments = Arguments::read(&mut Reader(&body)).unwrap();
    let (statement, plan) = session.plan(text).unwrap();
    plan.accesses[0].keys(&statement, text, &[oid], &arguments).map(|keys| keys.to_vec())
}

#[test]
fn rows_are_pinned_only_when_nothing_reaches_another() {
    Session::at("low").run(
        r#"
        SELECT * FROM u WHERE id = 1 AND v > 'a' => clinic read:u#1
        SELECT * FROM u WHERE id IN (1, 2, '02') => clinic read:u#2
        SELECT * FROM u a JOIN t ON true WHERE a.id = 1 => clinic read:t read:u#1
        SELECT * FROM u WHERE id = 1 FOR UPDATE => clinic write:u#1
        SELECT * FROM low_pair WHERE id IN (1, 2) AND v IN ('a', 'b') => clinic read:low_pair#4
        UPDATE u SET ref = ref + -5 WHERE id = 1 => clinic write:u#1
        INSERT INTO t VALUES (1, now()), (2, 'b') RETURNING id => clinic insert:t#2
        INSERT INTO u VALUES (1) ON CONFLICT DO NOTHING => clinic write:u#1
        INSERT INTO low_unique VALUES (1) ON CONFLICT (id) DO UPDATE SET v = 'a' => clinic write:low_unique#1

        SELECT * FROM u WHERE id = 1 OR v = 'a' => clinic read:u
        SELECT * FROM u WHERE id NOT IN (1) => clinic read:u
        SELECT * FROM u WHERE NOT id = 1 => clinic read:u
        SELECT * FROM u WHERE id = 1.0 => clinic read:u
        SELECT * FROM u WHERE id = -(-1) => clinic read:u
        SELECT * FROM u WHERE id = NULL AND ref = 1 => clinic read:u
        SELECT * FROM u a (ref, v, id) WHERE id = 1 => clinic read:u
        SELECT * FROM u a, u b WHERE a.id = 1 => clinic read:u
        SELECT * FROM low_pair WHERE id = 1 => clinic read:low_pair
        SELECT * FROM low_texts WHERE v = E'a' => clinic read:low_texts
        SELECT * FROM low_texts WHERE v = 'ab'::varchar(1) => clinic read:low_texts
        SELECT * FROM low_texts WHERE v = '07'::int => clinic read:low_texts
        UPDATE u SET id = 2 WHERE id = 1 => clinic write:u
        UPDATE u SET ref = (SELECT max(ref) FROM u) WHERE id = 1 => clinic write:u
        UPDATE low_stamped SET v = 'a' WHERE id = 1 => clinic write:low_stamped calls
        INSERT INTO t (v) VALUES ('a') => clinic insert:t
        INSERT INTO t VALUES (1), (DEFAULT) => clinic insert:t
        INSERT INTO t OVERRIDING USER VALUE VALUES (1) => clinic insert:t
        INSERT INTO u SELECT * FROM u => clinic write:u
        INSERT INTO u VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 2 => clinic write:u
        INSERT INTO low_unique VALUES (1) ON CONFLICT DO NOTHING => clinic write:low_unique
        "#,
    );
}

#[test]
fn a_key_hashes_alike_however_it_is_spelled() {
    let session = Session::at("low");
    let literal = |text: &str| keys(&session, text, None).unwrap();
    let seven = literal("SELECT * FROM u WHERE id = 7");
    assert_ne!(seven, literal("SELECT * FROM u WHERE id = 8"));
    assert_ne!(seven, literal("SELECT * FROM u WHERE id = -7"));
    assert_eq!(
        literal("SELECT * FROM u WHERE id = - 7"),
        literal("SELECT * FROM u WHERE id = '-7'")
    );
    assert_eq!(seven, literal("/* é */ DELETE FROM u WHERE ' 07'::int8 = u.id"));
    assert_eq!(seven, literal("INSERT INTO u (v, id) VALUES ('it''s', 7)"));
    let bound = |argument| keys(&session, "SELECT * FROM u WHERE id = $1", Some(argument));
    for argument in [
        (0, 0, &b"+7"[..]),
        (0, 1, &[0, 0, 0, 7]),
        (21, 1, &[0, 7]),
        (20, 1, &[0, 0, 0, 0, 0, 0, 0, 7]),
    ] {
        assert_eq!(bound(argument).as_ref(), Some(&seven));
    }
    assert_eq!(bound((700, 1, &7_f32.to_be_bytes())), None);
    let retyped = "SELECT $1::float4 FROM u WHERE id = $1";
    assert_eq!(keys(&session, retyped, Some((0, 1, &7_f32.to_be_bytes()))), None);

    let text = keys(&session, "DELETE FROM low_texts WHERE v = $1", Some((25, 1, b"it's")));
    assert_eq!(text, Some(literal("INSERT INTO low_texts (v) VALUES ('it''s  ')")));
    assert_eq!(keys(&session, "DELETE FROM low_texts WHERE v = 'a'\n'b'", None), None);
    let uuid = keys(&session, "DELETE FROM low_uuids WHERE code = $1", Some((0, 1, &[0xab; 16])));
    let written = "DELETE FROM low_uuids WHERE code = '{ABABABAB-abab-abab-abab-abababababab}'";
    assert_eq!(uuid, Some(literal(written)));
}

#[test]
fn each_statement_of_a_script_has_its_own_keys() {
    let session = Session::at("low");
    let text = "DELETE FROM u WHERE id = 1;DELETE FROM u WHERE id = 22;DELETE FROM u WHERE id = 1";
    let keys = |statement| {
        let plan = session.analyser.plan(statement, &session.scope()).unwrap();
        plan.accesses[0].keys(statement, text, &[], &Arguments::NONE).unwrap()
    };
    let script = session.analyser.parse(text).unwrap();
    assert_eq!(keys(&script[0]), keys(&script[2]));
    assert_ne!(keys(&script[0]), keys(&script[1]));
}

//! The C compiler checks the header against the SDK's structures, field by field.

use std::mem::offset_of;

use tiergate_sdk::{Action, abi};
use tiergate_tests::run;

use super::build;

fn field_size<T, F>(_: fn(&T) -> &F) -> usize {
    size_of::<F>()
}

macro_rules! layouts {
    ($($c:ident = $rust:ident { $($field:ident),+ })+) => {
        vec![$(
            (format!("sizeof({})", stringify!($c)), size_of::<abi::$rust>()),
            $(
                (
                    format!("offsetof({}, {})", stringify!($c), stringify!($field)),
                    offset_of!(abi::$rust, $field),
                ),
                (
                    format!("sizeof((({} *)0)->{})", stringify!($c), stringify!($field)),
                    field_size(|it: &abi::$rust| &it.$field),
                ),
            )+
        )+]
    };
}

async fn compiles(facts: &[(String, usize)]) -> bool {
    let claim = |(fact, value): &(String, usize)| {
        format!("_Static_assert({fact} == {value}u, \"{fact}\");\n")
    };
    let mut compiler = build::compiler();
    // `class` is a keyword of C++, so the header has another name for it.
    compiler.args(["-fsyntax-only", "-Dclass=class_id", "-include", "tiergate.h", "-x", "c", "-"]);
    let output = run(&mut compiler, &facts.iter().map(claim).collect::<String>()).await;
    println!("{}", output.text());
    output.code == Some(0)
}

#[tokio::test]
async fn the_header_and_the_sdk_agree() {
    let mut facts = layouts! {
        tg_text = Text { data, length }
        tg_option = Setting { key, value }
        tg_writer = Writer { context, write }
        tg_party = Party { id, began, arrived, priority, class, note, started, known_footprint }
        tg_table_use = TableUse { site, schema, name, writes }
        tg_scene = Scene {
            size, now, party_size, waiters, waiter_count, holders, holder_count, host, compare,
            user, role, table
        }
        tg_pick = Pick { kind, value }
        tg_situation = Situation {
            size, user, label, site, savepoint, savepoints, savepoint_count, tables, table_count,
            round, rollbacks
        }
        tg_choice = Choice { size, action, to, run }
        tg_plugin = Table {
            magic, version, size, name, create, destroy, arrive, pick, create_handler,
            destroy_handler, choose
        }
    };
    let constants = [
        ("TG_MAGIC", abi::MAGIC as usize),
        ("TG_VERSION", abi::VERSION as usize),
        ("TG_INCOMPARABLE", abi::INCOMPARABLE as usize),
        ("TG_PICK_WAITER", abi::PICK_WAITER as usize),
        ("TG_PICK_HOLD", abi::PICK_HOLD as usize),
        ("TG_ROLLBACK", Action::Rollback as usize),
        ("TG_ABORT", Action::Abort as usize),
        ("TG_IGNORE", Action::Ignore as usize),
        ("TG_CONTINUE", Action::Continue as usize),
    ];
    facts.extend(constants.map(|(name, value)| (name.to_owned(), value)));
    assert!(compiles(&facts).await);
    facts[0].1 += 1;
    assert!(!compiles(&facts).await);
}

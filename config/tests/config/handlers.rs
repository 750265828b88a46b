use tiergate_config::{Action, HandlerSource, Rule};

use crate::{assert_errors, with_base};

#[test]
fn rules_and_libraries_are_read() {
    let config = with_base(
        "[transactions]\nhandler = 'mine'
         [handlers.mine]\nlibrary = 'libmine.so'\noptions.tries = 2
         [handlers.repair]\nmax_rounds = 3
         rules = [{ site = 'main', savepoint = 'a', max_rollbacks = 1, to = 'b', run = 'SELECT 1, 2' }]",
    )
    .unwrap();
    assert_eq!(config.transactions.handler.as_deref(), Some("mine"));
    let [(_, mine), (_, repair)] = &config.handlers[..] else { panic!("{:?}", config.handlers) };
    let options = vec![("tries".into(), "2".into())];
    assert_eq!(
        mine.source,
        HandlerSource::Library { path: "/etc/tiergate/libmine.so".into(), options }
    );
    let main = config.site_named("main").unwrap();
    let rule = Rule {
        site: Some(main),
        savepoint: Some("a".into()),
        max_rollbacks: Some(1),
        action: Action::Rollback,
        to: Some("b".into()),
        run: vec!["SELECT 1, 2".into()],
    };
    assert!(rule.fits(main, "a", 0) && !rule.fits(main, "a", 1) && !rule.fits(main, "b", 0));
    assert_eq!((repair.max_rounds, &repair.source), (Some(3), &HandlerSource::Rules(vec![rule])));
}

#[test]
fn every_fault_is_reported_under_its_key() {
    let text = "[transactions]\nhandler = 'onse'
        [handlers]
        both = { library = 'a.so', rules = [] }
        '{odd' = { rules = 'abort' }
        [handlers.once]\nmax_rounds = 0
        rules = [{ site = 'mian', action = 'abrot', savepont = 'a' }, { action = 'ignore', to = 'a' },
                 { action = 'abort', run = ['SELECT 1'] }, { run = [''] }, 5]";
    assert_errors(
        with_base(text),
        &[
            ("transactions.handler", "\"once\""),
            ("handlers.both.library", "not both"),
            ("handlers.\"{odd\"", "cannot"),
            ("handlers.\"{odd\".rules", "expected a list"),
            ("handlers.once.max_rounds", "from 1 to 1000"),
            ("handlers.once.rules[0].site", "\"main\""),
            ("handlers.once.rules[0].action", "\"abort\""),
            ("handlers.once.rules[0].savepont", "\"savepoint\""),
            ("handlers.once.rules[1]", "`to` goes with"),
            ("handlers.once.rules[2]", "would undo"),
            ("handlers.once.rules[3]", "cannot be empty"),
            ("handlers.once.rules[4]", "expected a table"),
        ],
    );
}

#[test]
fn whatever_gives_up_serializability_draws_a_warning() {
    let warns = |text: &str| {
        with_base(text).unwrap().warnings.iter().any(|it| it.cause.contains("not be serializable"))
    };
    for (rule, trades) in [
        ("", false),
        ("action = 'abort'", false),
        ("to = 'start'", false),
        ("savepoint = 'a', to = 'a'", false),
        ("to = 'a'", true),
        ("savepoint = 'start', to = 'a'", true),
        ("action = 'ignore'", true),
        ("action = 'continue'", true),
        ("run = ['SELECT 1']", true),
    ] {
        assert_eq!(warns(&format!("[handlers.h]\nrules = [{{ {rule} }}]")), trades, "{rule}");
    }
    assert!(warns("[transactions]\ncommit = 'ep'") && !warns("[transactions]\ncommit = 'sep'"));
}

use proptest::prelude::*;
use tiergate_config::{Config, Method, Methods, Pattern};

use crate::{assert_errors, seeded, with_base};

fn label<'c>(config: &'c Config, site: &str, schema: &str, name: &str) -> Option<&'c str> {
    let entry = config.site(config.site_named(site).unwrap()).table(schema, name)?;
    Some(config.labels.name(entry.label))
}

#[test]
fn an_exact_name_wins_then_the_longest_pattern() {
    let config = with_base(
        "[sites.main.tables]
         '*' = 'high:a'
         'public.*' = 'high'
         'w*' = 'mid'
         'wa*s' = 'mid:a'
         wards = 'low'
         Wards = 'low:a'
         'public.v1.2' = 'low:b'
         'billing.*' = 'mid:b'",
    )
    .unwrap();
    for (schema, name, expected) in [
        ("public", "wards", "low"),
        ("public", "Wards", "low:a"),
        ("public", "walls", "mid:a"),
        ("public", "wa", "mid"),
        ("public", "v1.2", "low:b"),
        ("public", "billing.x", "high"),
        ("billing", "wards", "mid:b"),
        ("other", "wards", "high:a"),
    ] {
        assert_eq!(label(&config, "main", schema, name), Some(expected), "{schema}.{name}");
    }
    assert_eq!(label(&with_base("tables.'w*' = 'low'").unwrap(), "main", "other", "w"), None);
}

#[test]
fn a_tie_is_an_error_only_when_it_matters() {
    let pair = |a: &str, b: &str, label: &str| {
        with_base(&format!("tables = {{ '{a}' = 'low', '{b}' = '{label}' }}"))
    };
    for (a, b) in
        [("a*", "*b"), ("t", "public.t"), ("a*", "public.a*"), ("*", "*.*"), ("*.ab", "a*")]
    {
        assert_eq!(pair(a, b, "high").unwrap_err().iter().count(), 1, "{a} {b}");
        pair(a, b, "low").unwrap();
    }
    for (a, b) in [("a*", "b*"), ("*a", "*b"), ("x.*", "y.*"), ("a*", "*bc"), ("ab", "a*")] {
        pair(a, b, "high").unwrap();
    }
}

#[test]
fn sqlite_names_are_case_blind() {
    let lite = |rest: &str| with_base(&format!("[sites.lite]\nurl = 'sqlite:a.db'\n{rest}"));
    let config = lite("tables.Wards = 'mid'\n[roles.r]\nrights.Wards = 'all'").unwrap();
    assert_eq!(label(&config, "lite", "public", "wards"), Some("mid"));
    assert_eq!(label(&config, "lite", "public", "WARDS"), Some("mid"));
    assert!(config.warnings.iter().any(|warning| warning.key == "roles.r.rights.Wards"));

    assert_errors(
        lite("tables = { T = 'low', t = 'mid' }"),
        &[("sites.lite.tables.t", "same name")],
    );
    assert_errors(lite("tables.'main.t' = 'low'"), &[("sites.lite.tables.\"main.t\"", "schema")]);
}

#[test]
fn rights_add_up_over_roles_parents_and_patterns() {
    let config = with_base(
        "[roles]
         reader.rights = { '*' = ['select'] }
         writer = { inherits = ['reader'], rights = { 't*' = ['insert'], t1 = ['UPDATE'] } }
         chief.inherits = ['writer']
         caller.rights = { 'public.t1' = ['execute'], t1 = ['drop'], 'public.*' = [] }
         local.rights = { 'public.*' = ['all'] }
         owner.rights = { '*' = ['all'] }
         heir.inherits = ['owner']",
    )
    .unwrap();
    let role = |name| config.role_named(name).unwrap();
    let rights = config.rights(&[role("chief"), role("caller")], "public", "t1");
    assert_eq!(rights.to_string(), "select, insert, update, drop, execute");
    assert_eq!(config.rights(&[role("chief")], "other", "t1"), Methods::from(Method::Select));
    assert!(config.rights(&[], "public", "t1").is_empty());

    let owners = config.roles.iter().filter(|role| role.has_all_on_everything());
    assert_eq!(owners.map(|role| &role.name).collect::<Vec<_>>(), ["heir", "owner"]);
}

fn glob(pattern: &[u8], text: &[u8]) -> bool {
    match pattern {
        [] => text.is_empty(),
        [b'*', rest @ ..] => (0..=text.len()).any(|skip| glob(rest, &text[skip..])),
        [first, rest @ ..] => text.first() == Some(first) && glob(rest, &text[1..]),
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_star_matches_as_backtracking_would(pattern in "\\*?([ab]\\*?){1,4}", name in "[ab]{0,6}") {
        let matches = Pattern::parse(&pattern).unwrap().matches("public", &name);
        prop_assert_eq!(matches, glob(pattern.as_bytes(), name.as_bytes()));
    }
}

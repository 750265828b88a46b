use super::*;
use super::{channels::shared_file, entries::*, servers::*};

fn config(url: &str, rest: &str) -> Config {
    let text = format!(
        "labels.levels = ['low', 'high']\n\
             users.ana = {{ password = 'pw', clearance = 'high' }}\n\
             [sites.main]\nurl = '{url}'\n{rest}"
    );
    Config::from_toml(&text, Path::new("tiergate.toml")).unwrap()
}

fn catalog(tables: &[&str]) -> Catalog {
    let relation = |name: &&str| Relation {
        name: Name { schema: "public".into(), name: (*name).into() },
        ..Relation::default()
    };
    Catalog { relations: tables.iter().map(relation).collect(), ..Catalog::default() }
}

#[test]
fn a_site_that_fits_its_entries_has_no_warning() {
    let config = config("postgres://app@db/main", "tables = { wards = 'low', 'p*' = 'high' }");
    let mut catalog = catalog(&["wards", "patients", "wards_id_seq"]);
    catalog.relations[2].owner = Some(catalog.relations[0].name.clone());
    assert_eq!(compare(&config.sites[0], &catalog), []);
    assert_eq!(shared_file(&config, &config.sites[0]), None);
}

#[test]
fn each_mismatch_is_reported_under_its_key() {
    let entries = "tables.ward = 'low'\nfunctions.admit.writes = ['beds']";
    let config = config("postgres://app@db/main", entries);
    let warnings = compare(&config.sites[0], &catalog(&["wards"]));
    let expected = [
        ("sites.main.tables", "closed to everyone: \"wards\""),
        ("sites.main.tables.ward", "the nearest is \"wards\""),
        ("sites.main.functions.admit", "matches no function"),
        ("sites.main.functions.admit", "have a label: \"beds\""),
    ];
    assert_eq!(warnings.len(), expected.len(), "{warnings:#?}");
    for (warning, (key, words)) in warnings.iter().zip(expected) {
        assert!(warning.key == key && warning.cause.contains(words), "{warning}");
    }
}

#[test]
fn a_server_must_have_room_to_prepare_for_all_its_pools() {
    let warning = |other: &str, allowed: &str| {
        let rest = format!("pool_size = 5\ntables = {{ a = 'low', b = 'high' }}\n{other}");
        let config = config("postgres://app@db/main", &rest);
        let settings = [("max_prepared_transactions".into(), allowed.into())].into();
        let site = config.site(config.site_named("main").unwrap());
        too_few_prepared(&config, site, &Catalog { settings, ..Catalog::default() })
    };
    assert_eq!(warning("", "0"), None);
    for (url, needed) in
        [("sqlite:a.db", 10), ("postgres://app@far/b", 10), ("postgres://app@db:5432/b", 26)]
    {
        let other = format!("[sites.other]\nurl = '{url}'\ntables.c = 'low'");
        assert_eq!(warning(&other, &needed.to_string()), None);
        for allowed in [0, needed - 1] {
            let cause = warning(&other, &allowed.to_string()).unwrap().cause;
            assert!(
                cause.contains(&format!("set max_prepared_transactions = {needed} ")),
                "{cause}"
            );
        }
    }
}

#[tokio::test]
async fn a_handler_that_will_not_load_is_an_error() {
    let config = config("sqlite:a.db", "[handlers.mine]\nlibrary = 'absent.so'");
    let findings = examine(&config, true).await;
    let [error] = &findings.errors[..] else { panic!("{:?}", findings.errors) };
    assert!(error.key == "handlers" && error.cause.contains("absent.so"), "{error}");
}

#[test]
fn a_right_on_nothing_is_reported_once() {
    let roles = "[roles]\na.rights = { ward = 'select', wards = 'all' }\nb.inherits = ['a']";
    let warnings = idle_rights(&config("sqlite:a.db", roles), &[catalog(&["wards"])]);
    let keys: Vec<_> = warnings.iter().map(|warning| &warning.key).collect();
    assert_eq!(keys, ["roles.a.rights.ward"]);
}

#[tokio::test]
async fn the_order_of_roles_is_shown() {
    let rest = "tables = { wards = 'low', notes = 'high' }\n[roles]\n\
                    clerk.rights.wards = 'update'\nporter.rights.wards = 'insert'\n\
                    doctor.rights.notes = 'select'\nvisitor.rights.wards = 'select'";
    let findings = examine(&config("postgres://app@db/main", rest), true).await;
    let file = Path::new("tiergate.toml");
    let order = "first:\n  doctor > clerk, porter\n  clerk = porter > visitor\n  visitor\n";
    assert!(findings.text(file).contains(order), "{}", findings.text(file));
    let report: serde_json::Value = serde_json::from_str(&findings.json(file)).unwrap();
    assert_eq!(
        report["role_order"][1],
        json!({ "roles": ["clerk", "porter"], "above": ["visitor"] })
    );
}

#[tokio::test]
async fn a_scheduler_that_will_not_load_is_an_error() {
    for (setting, words) in
        [("library = 'absent.so'", "absent.so"), ("options.patience = 'soon'", "patience")]
    {
        let findings =
            examine(&config("sqlite:a.db", &format!("[scheduler]\n{setting}")), true).await;
        let [error] = &findings.errors[..] else { panic!("{:?}", findings.errors) };
        assert!(error.key == "scheduler" && error.cause.contains(words), "{error}");
    }
}

#[tokio::test]
async fn a_missing_file_is_an_error_unless_offline() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("absent.db");
    let url = format!("sqlite:{}", file.display());
    let config = config(&url, "tables = { a = 'low', b = 'high' }");

    let offline = examine(&config, true).await;
    assert_eq!(offline.errors, []);
    assert!(offline.warnings.iter().any(|found| found.cause.contains("one file for each")));
    assert_eq!(examine(&config, false).await.errors[0].key, "sites.main.url");
    assert!(!file.exists());
}

#[test]
fn a_publisher_s_connections_count_against_the_server() {
    let fits = |feeds: &str, room| {
        let rest = format!("pool_size = 5\ntables.a = 'low'\n{feeds}");
        let config = config("postgres://app@db/main", &rest);
        let survey = survey::Survey { connections: Some(room), ..Default::default() };
        too_few_connections(&config, &config.sites[0], &survey).is_none()
    };
    let feeds = "[feeds]\nlabel = 'low'\npublish = { dir = 'out', tables = ['a'] }";
    let least = |feeds| (1..100).find(|&room| fits(feeds, room)).unwrap();
    assert_eq!(least(feeds), least("") + 3);
}

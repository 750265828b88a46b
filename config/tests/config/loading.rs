use std::path::Path;
use std::time::Duration;

use tiergate_config::{Config, ConfigErrors, Isolation, Location, Verifier, load_with};

use crate::{BASE, assert_errors, example, parse, with_base};

fn load_bytes(bytes: &[u8], overrides: &[(&str, &str)]) -> Result<Config, ConfigErrors> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    load_with(file.path(), overrides.iter().copied())
}

#[test]
fn every_example_loads_and_warns_only_of_its_passwords() {
    let paths = example("").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|it| it == "toml")).collect();
    assert!(files.len() >= 4);
    for file in files {
        let config = load_with::<&str>(&file, []).unwrap_or_else(|errors| panic!("{errors}"));
        assert_eq!(config.warnings.len(), config.users.len(), "{:?}", config.warnings);
    }
}

#[test]
fn defaults_units_and_paths() {
    let config = with_base(
        "[sites.lite]\nurl = 'sqlite:./data/a.db'\n\
         [transactions]\nlock_timeout = '1.5 min'\n[limits]\nprepared_memory = '512kB'",
    )
    .unwrap();
    assert_eq!(config.server.listen, "127.0.0.1:6543");
    assert_eq!(config.server.state_dir, Path::new("/etc/tiergate/state"));
    assert_eq!(
        config.sites[0].location,
        Location::Sqlite { path: "/etc/tiergate/data/a.db".into() }
    );
    assert_eq!(config.transactions.isolation, Isolation::Serializable);
    assert_eq!(config.transactions.lock_timeout, Duration::from_secs(90));
    assert_eq!((config.limits.message_size, config.limits.prepared_memory), (64 << 20, 512 << 10));
    assert_eq!(config.users[0].label, config.users[0].clearance);
}

#[test]
fn a_file_saved_on_windows_loads_like_a_clean_one() {
    let clean = format!("{BASE}[users.'Zoë.Ng']\npassword = 'pw'\nclearance = '''\nmid'''\n");
    let windows = clean.replace('\n', "\r\n");
    for text in [format!("\u{FEFF}{windows}"), windows] {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            let config = load_bytes(&bytes, &[]).unwrap();
            let user = config.user(config.user_named("Zoë.Ng").unwrap());
            assert_eq!(config.labels.name(user.clearance), "mid");
            assert_eq!(config.user_named("zoë.ng"), None);
        }
    }
    assert_errors(load_bytes(b"\n# Zo\xEB\n", &[]), &[("", "line 2 is not valid UTF-8")]);
}

#[test]
fn overrides_find_keys_whatever_their_case() {
    let text = format!(
        "{BASE}tables = {{ 'Old__Wards' = 'low' }}\n[roles.a]\n[roles.b]\n\
         [users.'Ana.B']\npassword = 'pw'\nclearance = 'low'"
    );
    let overrides = [
        ("TIERGATE__SITES__MAIN__POOL_SIZE", "3"),
        ("TIERGATE__SITES__MAIN__TABLES__OLD__WARDS", "mid"),
        ("TIERGATE__SITES__NEW__URL", "sqlite:new.db"),
        ("TIERGATE__SITES__NEW__TABLES", "{ '*' = 'high' }"),
        ("TIERGATE__USERS__ANA_B__ADMIN", "true"),
        ("TIERGATE__USERS__ANA_B__ROLES", "a, b"),
        ("TIERGATE__USERS__ANA_B__PASSWORD", "007"),
        ("TIERGATE__USERS__BASE__ROLES", "['b']"),
        ("tiergate__Server__Listen", "[::1]:0"),
        ("TIERGATE_OTHER", "ignored"),
    ];
    let config = load_bytes(text.as_bytes(), &overrides).unwrap();
    let label = |site: usize| config.sites[site].table("public", "Old__Wards").unwrap().label;
    assert_eq!([0, 1].map(|site| config.labels.name(label(site))), ["mid", "high"]);
    assert_eq!((config.sites[0].pool_size, config.server.listen.as_str()), (3, "[::1]:0"));
    let ana = config.user(config.user_named("Ana.B").unwrap());
    assert_eq!((ana.admin, ana.roles.len(), config.users[1].roles.len()), (true, 2, 1));
    assert_eq!(*ana.verifier(), Verifier::with_salt("007", &ana.verifier().salt));
}

#[test]
fn a_bad_override_names_its_variable() {
    let text = format!("{BASE}tables = {{ Ab = 'low', aB = 'low' }}");
    let overrides = [
        ("TIERGATE__SITES__MAIN__POOL_SIZE", "many"),
        ("TIERGATE__SITES__MAIN__URI", "x"),
        ("TIERGATE__SITES__MAIN__TABLES__AB", "mid"),
    ];
    let expected = [
        ("sites.main.pool_size", "set by TIERGATE__SITES__MAIN__POOL_SIZE"),
        ("sites.main.uri", "\"url\" (set by TIERGATE__SITES__MAIN__URI)"),
        ("TIERGATE__SITES__MAIN__TABLES__AB", "could mean"),
    ];
    assert_errors(load_bytes(text.as_bytes(), &overrides), &expected);
}

#[test]
fn verifiers_match_the_standard() {
    // The password and salt of RFC 7677's example.
    let stored = "SCRAM-SHA-256$4096:W22ZaJ0SNY7soEsUEjb6gQ==$\
                  WG5d8oPm3OtcPnkdi4Uo7BkeZkBFzpcXkuLmtbsT4qY=:wfPLwcE6nTWhTAmQ7tl2KeoiWGPlZqQxSrmfPwDl2dU=";
    let config = parse(&BASE.replace("'pw'", &format!("'{stored}'"))).unwrap();
    let verifier = config.users[0].verifier();
    assert_eq!(config.warnings, []);
    // SASLprep drops a soft hyphen.
    for password in ["pencil", "pen\u{AD}cil"] {
        assert_eq!(Verifier::with_salt(password, &verifier.salt).to_string(), stored);
    }
    assert_ne!(Verifier::from_password("pencil"), Verifier::from_password("pencil"));
}

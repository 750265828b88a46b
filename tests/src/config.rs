//! Writes configurations for tests.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::{digest, hmac, pbkdf2};

use crate::Database;

/// The password of every user and role that the harness makes.
pub const PASSWORD: &str = "open-sesame";

/// A SCRAM verifier with few iterations, since the usual 4096 are slow in a debug build.
pub fn verifier(password: &str) -> String {
    const ITERATIONS: NonZeroU32 = NonZeroU32::new(16).unwrap();
    let salt: [u8; 16] = rand::random();
    let mut salted = [0; 32];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ITERATIONS, &salt, password.as_bytes(), &mut salted);
    let key = |name: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &salted), name);
    format!(
        "SCRAM-SHA-256${ITERATIONS}:{}${}:{}",
        STANDARD.encode(salt),
        STANDARD.encode(digest::digest(&digest::SHA256, key(b"Client Key").as_ref())),
        STANDARD.encode(key(b"Server Key")),
    )
}

/// A configuration file, built from the top down. It listens on a free port, and has the role
/// `everything`, with every right on every table. Each `keys` is TOML for that section.
#[derive(Clone, Debug)]
pub struct Config {
    server: String,
    rest: String,
}

impl Config {
    /// Starts from the keys of `[labels]`.
    pub fn new(labels: &str) -> Self {
        let server = "listen = '127.0.0.1:0'\nstate_dir = 'state'\n".into();
        Self { server, rest: String::new() }
            .section("labels", labels)
            .section("roles.everything", "rights = { '*' = ['all'] }")
    }

    /// The levels `low`, `mid` and `high`, with a user of each name who is cleared for it.
    pub fn three_levels() -> Self {
        let config = Self::new("levels = ['low', 'mid', 'high']");
        ["low", "mid", "high"].iter().fold(config, |config, level| config.user(level, level))
    }

    #[must_use]
    pub fn server(mut self, keys: &str) -> Self {
        self.server += &format!("{keys}\n");
        self
    }

    #[must_use]
    pub fn section(mut self, name: &str, keys: &str) -> Self {
        self.rest += &format!("\n[{name}]\n{keys}\n");
        self
    }

    #[must_use]
    pub fn site(self, name: &str, database: &Database, keys: &str) -> Self {
        self.section(&format!("sites.'{name}'"), &format!("url = '{}'\n{keys}", database.url()))
    }

    /// A user with the role `everything`.
    #[must_use]
    pub fn user(self, name: &str, clearance: &str) -> Self {
        self.user_with(name, clearance, "roles = ['everything']")
    }

    #[must_use]
    pub fn user_with(self, name: &str, clearance: &str, keys: &str) -> Self {
        // With a new salt, a reload would take it for a new password.
        static VERIFIER: LazyLock<String> = LazyLock::new(|| verifier(PASSWORD));
        let keys = format!("password = '{}'\nclearance = '{clearance}'\n{keys}", *VERIFIER);
        self.section(&format!("users.'{name}'"), &keys)
    }
}

impl fmt::Display for Config {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "[server]\n{}{}", self.server, self.rest)
    }
}

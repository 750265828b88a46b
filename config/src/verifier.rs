//! SCRAM-SHA-256 verifiers, in the form that Postgres stores.

use std::borrow::Cow;
use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::rand::{SecureRandom, SystemRandom};
use ring::{digest, hmac, pbkdf2};

const ITERATIONS: NonZeroU32 = NonZeroU32::new(4096).unwrap();
const KEY_BYTES: usize = digest::SHA256_OUTPUT_LEN;

/// What proves a password without being it. `Display` gives the stored form; `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub struct Verifier {
    pub iterations: u32,
    pub salt: Vec<u8>,
    pub stored_key: Vec<u8>,
    pub server_key: Vec<u8>,
}

impl Verifier {
    pub(crate) const PREFIX: &str = "SCRAM-SHA-256$";

    /// Hashes a password with a new random salt.
    pub fn from_password(password: &str) -> Self {
        let mut salt = [0; 16];
        SystemRandom::new().fill(&mut salt).expect("the system gives random bytes");
        Self::with_salt(password, &salt)
    }

    pub fn with_salt(password: &str, salt: &[u8]) -> Self {
        Self::derive(password, salt, ITERATIONS)
    }

    /// Whether this was made from `password`. The time taken does not depend on the answer.
    pub fn matches(&self, password: &str) -> bool {
        let iterations = NonZeroU32::new(self.iterations).unwrap_or(ITERATIONS);
        let given = Self::derive(password, &self.salt, iterations).stored_key;
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.server_key);
        hmac::verify(&key, &given, hmac::sign(&key, &self.stored_key).as_ref()).is_ok()
    }

    fn derive(password: &str, salt: &[u8], iterations: NonZeroU32) -> Self {
        // Postgres and its clients use the password as it is when SASLprep refuses it.
        let password = (stringprep::saslprep(password).ok())
            .filter(|prepared| !prepared.is_empty())
            .unwrap_or(Cow::Borrowed(password));
        let mut salted = [0; KEY_BYTES];
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            iterations,
            salt,
            password.as_bytes(),
            &mut salted,
        );
        let key = hmac::Key::new(hmac::HMAC_SHA256, &salted);
        let client_key = hmac::sign(&key, b"Client Key");
        Self {
            iterations: iterations.get(),
            salt: salt.to_vec(),
            stored_key: digest::digest(&digest::SHA256, client_key.as_ref()).as_ref().to_vec(),
            server_key: hmac::sign(&key, b"Server Key").as_ref().to_vec(),
        }
    }

    fn decode(text: &str) -> Option<Self> {
        let (parameters, keys) = text.strip_prefix(Self::PREFIX)?.split_once('$')?;
        let (iterations, salt) = parameters.split_once(':')?;
        let (stored_key, server_key) = keys.split_once(':')?;
        let key = |text| STANDARD.decode(text).ok().filter(|key| key.len() == KEY_BYTES);
        Some(Self {
            iterations: iterations.parse::<NonZeroU32>().ok()?.get(),
            salt: STANDARD.decode(salt).ok().filter(|salt| !salt.is_empty())?,
            stored_key: key(stored_key)?,
            server_key: key(server_key)?,
        })
    }
}

impl FromStr for Verifier {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::decode(text).ok_or_else(|| {
            "the SCRAM verifier is malformed; paste the whole line from `tiergate password`".into()
        })
    }
}

impl fmt::Display for Verifier {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [salt, stored_key, server_key] =
            [&self.salt, &self.stored_key, &self.server_key].map(|bytes| STANDARD.encode(bytes));
        write!(out, "{}{}:{salt}${stored_key}:{server_key}", Self::PREFIX, self.iterations)
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Verifier").field("iterations", &self.iterations).finish_non_exhaustive()
    }
}

//! HTTP Basic, checked against the users' SCRAM verifiers.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use tiergate_config::User;

use crate::audit::{Actor, Event, Via};
use crate::proxy::Proxy;

pub struct Credentials {
    user: String,
    password: String,
}

impl Credentials {
    pub fn read(headers: &HeaderMap) -> Option<Self> {
        let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let text = String::from_utf8(STANDARD.decode(encoded.trim()).ok()?).ok()?;
        let (user, password) = text.split_once(':')?;
        let credentials = Self { user: user.into(), password: password.into() };
        scheme.eq_ignore_ascii_case("basic").then_some(credentials)
    }

    /// The admin that they prove, if any. It hashes the password, so keep it off the async workers.
    pub fn admit<'a>(&self, proxy: &'a Proxy, peer: SocketAddr) -> Option<&'a User> {
        static PICKER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let config = &*proxy.config;
        let user = config.user_named(&self.user).map(|user| config.user(user));
        // An unknown name always costs what one of the real ones does.
        let decoy = &config.users[PICKER.hash_one(&self.user) as usize % config.users.len()];
        let matches =
            std::hint::black_box(user.unwrap_or(decoy).verifier().matches(&self.password));

        let proved = user.filter(|_| matches);
        let failed = |reason| Event::LoginFailed { via: Via::Http, reason };
        let event = match (user, proved) {
            (None, _) => failed("unknown_user"),
            (_, None) => failed("wrong_password"),
            (_, Some(user)) if !user.admin => failed("not_admin"),
            _ => Event::Login { via: Via::Http },
        };
        if proved.is_none() {
            proxy.metrics.failed_logins.add(1);
        }
        let actor = Actor { user: user.map(|it| it.name.clone()), session: None, peer: Some(peer) };
        proxy.audit.lane(config, proved.map(|user| user.clearance)).record(&Arc::new(actor), event);
        proved.filter(|user| user.admin)
    }
}

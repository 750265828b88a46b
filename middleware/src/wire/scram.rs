//! SCRAM-SHA-256 as the server, with channel binding over TLS.

use std::sync::LazyLock;

use bytes::BufMut;
use pgwire::api::auth::sasl::scram::{ScramSecret, ScramServerAuth};
use ring::hmac;
use tiergate_adapters::frame::{self, Reader};
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::{Config, UserId};

use super::client::Incoming;
use super::tls::Encryption;
use super::{Client, Fault};

const MECHANISM: &str = "SCRAM-SHA-256";
const BOUND_MECHANISM: &str = "SCRAM-SHA-256-PLUS";

/// The steps of an Authentication message.
#[derive(Clone, Copy)]
enum Step {
    Done = 0,
    Offer = 10,
    Challenge = 11,
    Proof = 12,
}

/// Makes the client prove that it knows the password of `name`.
pub async fn authenticate(
    client: &mut Client,
    config: &Config,
    name: &str,
    still_stands: impl Fn(UserId) -> bool,
) -> Result<UserId, Fault> {
    let user = config.user_named(name);
    let (scram, offer) = match &client.encryption {
        Encryption::Active(tls) => {
            (tls.scram.clone(), format!("{BOUND_MECHANISM}\0{MECHANISM}\0\0"))
        }
        _ => (ScramServerAuth::new(), format!("{MECHANISM}\0\0")),
    };
    let first = ask(client, Step::Offer, &offer).await?;
    let mut first = Reader(first.body());
    let (mechanism, opening) = (first.text()?, first.value()?.unwrap_or_default());
    let binds = opening.starts_with(b"p=") && scram.supports_channel_binding();
    if mechanism != if binds { BOUND_MECHANISM } else { MECHANISM } {
        let message = "client selected an invalid SASL authentication mechanism";
        return Err(SqlError::protocol(message).into());
    }
    let secret = user.map_or_else(|| decoy(name), |user| secret(config, user));
    let (challenge, exchange) = scram
        .on_client_first_message_with_secret(opening, secret)
        .map_err(|_| SqlError::protocol("malformed SCRAM message"))?;
    let last = ask(client, Step::Challenge, &challenge).await?;
    let proof = exchange.on_client_final_message(last.body());
    let (Ok(proof), Some(user)) = (proof, user.filter(|&user| still_stands(user))) else {
        let message = format!("password authentication failed for user \"{name}\"");
        return Err(SqlError::new(SqlState::INVALID_PASSWORD, message).into());
    };
    say(client, Step::Proof, &proof);
    say(client, Step::Done, "");
    Ok(user)
}

fn say(client: &mut Client, step: Step, data: &str) {
    frame::write(&mut client.output, b'R', |out| {
        out.put_i32(step as i32);
        out.put_slice(data.as_bytes());
    });
}

async fn ask(client: &mut Client, step: Step, data: &str) -> Result<Incoming, Fault> {
    say(client, step, data);
    client.flush().await?;
    let answer = client.next().await?;
    match answer.tag() {
        b'p' => Ok(answer),
        b'X' => Err(Fault::Gone),
        tag => {
            Err(SqlError::protocol(format!("expected SASL response, got message type {tag}"))
                .into())
        }
    }
}

fn secret(config: &Config, user: UserId) -> ScramSecret {
    let verifier = config.user(user).verifier();
    ScramSecret::Verifier {
        salt: verifier.salt.clone(),
        iterations: verifier.iterations as usize,
        stored_key: verifier.stored_key.clone(),
        server_key: verifier.server_key.clone(),
    }
}

/// A secret for a user who does not exist. Its salt is the same at each attempt, as a real
/// user's is, so the exchange does not tell the two apart.
fn decoy(name: &str) -> ScramSecret {
    static KEY: LazyLock<hmac::Key> =
        LazyLock::new(|| hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()));
    ScramSecret::Verifier {
        salt: hmac::sign(&KEY, name.as_bytes()).as_ref()[..16].to_vec(),
        iterations: 4096,
        stored_key: rand::random::<[u8; 32]>().to_vec(),
        server_key: rand::random::<[u8; 32]>().to_vec(),
    }
}

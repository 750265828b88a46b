//! The packets that a client sends before it authenticates.

use bytes::BufMut;
use tiergate_adapters::frame::{self, Reader};
use tiergate_adapters::{SqlError, SqlState};

use super::registry::CancelKey;
use super::tls::Encryption;
use super::{Client, Fault};

const CANCEL_REQUEST: i32 = 80_877_102;
const TLS_REQUEST: i32 = 80_877_103;
const GSS_REQUEST: i32 = 80_877_104;
const PROTOCOL_3_0: i32 = 3 << 16;

/// Postgres's limit on a start-up packet. It also bounds each message of the login.
const MAX_STARTUP: usize = 10_000;

pub enum Greeting {
    Startup(Startup),
    Cancel(CancelKey),
}

#[derive(Default)]
pub struct Startup {
    pub user: String,
    pub database: String,
    /// Names in lower case, in the order in which they apply.
    pub settings: Vec<(String, String)>,
}

/// Answers requests for encryption until the client says what it wants.
pub async fn greet(client: &mut Client) -> Result<Greeting, Fault> {
    client.max_message = MAX_STARTUP;
    client.accept_direct_tls().await?;
    let mut answered = Vec::new();
    loop {
        let packet = client.packet().await?;
        let mut packet = Reader(&packet);
        match packet.i32()? {
            CANCEL_REQUEST => return Ok(Greeting::Cancel((packet.i32()?, packet.i32()?))),
            request @ (TLS_REQUEST | GSS_REQUEST) if !answered.contains(&request) => {
                answered.push(request);
                if let (TLS_REQUEST, Encryption::Offered(tls)) = (request, &client.encryption) {
                    client.accept_tls(tls.clone()).await?;
                } else {
                    client.output.put_u8(b'N');
                    client.flush().await?;
                }
            }
            version if version >> 16 == 3 => {
                if matches!(&client.encryption, Encryption::Offered(tls) if tls.required) {
                    let message = "this server accepts only connections that use TLS";
                    return Err(SqlError::new(SqlState::INVALID_AUTHORIZATION, message)
                        .with_hint("Connect with sslmode=require or stronger.")
                        .into());
                }
                return Ok(Greeting::Startup(read_startup(client, version, packet)?));
            }
            version => {
                let (major, minor) = (version >> 16, version & 0xffff);
                return Err(SqlError::unsupported(format!(
                    "unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.0"
                ))
                .into());
            }
        }
    }
}

fn read_startup(
    client: &mut Client,
    version: i32,
    mut packet: Reader<'_>,
) -> Result<Startup, SqlError> {
    let mut startup = Startup::default();
    let mut options = Vec::new();
    let mut extensions = Vec::new();
    loop {
        let name = packet.text()?;
        if name.is_empty() {
            break;
        }
        let value = packet.text()?;
        match name {
            "user" => value.clone_into(&mut startup.user),
            "database" => value.clone_into(&mut startup.database),
            "options" => options = read_options(value)?,
            "replication" if ["false", "off", "no", "0"].contains(&value) => {}
            "replication" => {
                return Err(SqlError::refused("replication connections would bypass the labels")
                    .with_hint("Connect to the database itself to replicate it."));
            }
            _ if name.starts_with("_pq_.") => extensions.push(name),
            _ => startup.settings.push((name.to_ascii_lowercase(), value.to_owned())),
        }
    }
    packet.finish()?;
    startup.settings.splice(..0, options);
    if version != PROTOCOL_3_0 || !extensions.is_empty() {
        frame::write(&mut client.output, b'v', |out| {
            out.put_i32(PROTOCOL_3_0);
            out.put_i32(extensions.len() as i32);
            extensions.iter().for_each(|name| frame::put_text(out, name));
        });
    }
    if startup.user.is_empty() {
        let message = "no PostgreSQL user name specified in startup packet";
        return Err(SqlError::new(SqlState::INVALID_AUTHORIZATION, message));
    }
    if startup.database.is_empty() {
        startup.database.clone_from(&startup.user);
    }
    Ok(startup)
}

/// Reads `-c name=value` and `--name=value`. A backslash makes the next character ordinary.
fn read_options(options: &str) -> Result<Vec<(String, String)>, SqlError> {
    let mut words = vec![String::new()];
    let mut characters = options.chars();
    while let Some(character) = characters.next() {
        if character.is_ascii_whitespace() {
            words.push(String::new());
        } else if let Some(word) = words.last_mut() {
            word.extend(if character == '\\' { characters.next() } else { Some(character) });
        }
    }
    let mut words = words.iter().map(String::as_str).filter(|word| !word.is_empty());
    let mut settings = Vec::new();
    while let Some(word) = words.next() {
        let setting = match word {
            "-c" => words.next(),
            _ => word.strip_prefix("--").or(word.strip_prefix("-c")),
        };
        let Some((name, value)) = setting.and_then(|setting| setting.split_once('=')) else {
            let message = format!("invalid command-line argument for server process: {word}");
            return Err(SqlError::new(SqlState::SYNTAX_ERROR, message)
                .with_hint("Write each option as -c name=value."));
        };
        settings.push((name.to_ascii_lowercase().replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_take_all_three_spellings() {
        let read = read_options(r"-c search_path=a,\ b  -cTimeZone=UTC --lock-timeout=1s").unwrap();
        let read: Vec<_> = read.iter().map(|(name, value)| (&**name, &**value)).collect();
        assert_eq!(read, [("search_path", "a, b"), ("timezone", "UTC"), ("lock_timeout", "1s")]);
    }

    #[test]
    fn other_server_switches_are_refused() {
        for options in ["-c", "-c name", "-F", "stray"] {
            assert_eq!(read_options(options).unwrap_err().state, SqlState::SYNTAX_ERROR);
        }
    }
}

//! `tiergate password`.

use std::io::{self, IsTerminal, Read, Write};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use tiergate_config::Verifier;

const LONGEST_INPUT: usize = 4096;

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_args: Args) -> anyhow::Result<ExitCode> {
    let mut input = Vec::new();
    if io::stdin().is_terminal() {
        input = rpassword::prompt_password("Password: ")?.into_bytes();
    } else {
        io::stdin().take(LONGEST_INPUT as u64 + 1).read_to_end(&mut input)?;
    }
    writeln!(io::stdout(), "{}", Verifier::from_password(password(&input)?))?;
    Ok(ExitCode::SUCCESS)
}

/// The input without what a shell or an editor adds around it. Spaces are part of a password.
fn password(input: &[u8]) -> anyhow::Result<&str> {
    ensure!(input.len() <= LONGEST_INPUT, "the password is longer than {LONGEST_INPUT} bytes");
    let text = std::str::from_utf8(input).ok().filter(|text| !text.contains('\0'));
    let text = text.context("the password is not UTF-8 text; convert it first")?;
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches(['\r', '\n']);
    ensure!(!text.is_empty(), "the password is empty; give one on standard input");
    ensure!(!text.contains(['\r', '\n']), "the input has several lines; give one password");
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::password;

    #[test]
    fn line_ends_go_and_spaces_stay() {
        for input in [" p w ", " p w \n", "\u{FEFF} p w \r\n"] {
            assert_eq!(password(input.as_bytes()).unwrap(), " p w ");
        }
    }

    #[test]
    fn anything_but_one_line_of_text_is_refused() {
        for input in [&b""[..], b"\n", b"a\nb\n", b"p\0w\0", b"\xE9", &[b'a'; 5000]] {
            assert!(password(input).is_err(), "{input:?}");
        }
    }
}

//! From bytes and environment variables to one tree of values. It knows no key's meaning.

use std::ffi::OsString;
use std::io::Read;
use std::path::Path;

use config::{FileFormat, Format, Map, Value, ValueKind};

use crate::problem::{Problem, Report};

pub(crate) type Tree = Map<String, Value>;

const PREFIX: &str = "TIERGATE__";
const LARGEST_FILE: u64 = 64 << 20;
const DEEPEST_OVERRIDE: usize = 16;

pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the file: {error}"))?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err("the file is larger than 64MB, so it cannot be a configuration".into());
    }
    match bytes.as_slice() {
        // TOML starts with ASCII, so a zero byte gives UTF-16 away even without a byte-order mark.
        [0xFF, 0xFE, ..] | [_, 0, ..] => decode_utf16(&bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => decode_utf16(&bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes).map_err(|error| {
            let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = 1 + good.iter().filter(|&&byte| byte == b'\n').count();
            format!("line {line} is not valid UTF-8; save the file as UTF-8")
        }),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|text| rest.is_empty() && !text.contains('\0'))
        .ok_or_else(|| "the file is neither UTF-8 nor UTF-16 text; save it as UTF-8".into())
}

/// Takes the format's own tree, because the crate's merging would split keys at their dots.
pub(crate) fn parse(text: &str) -> Result<Tree, String> {
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n");
    FileFormat::Toml.parse(None, &text).map_err(|error| {
        // The parser quotes the line at fault, which may hold a password.
        let quotes = |line: &str| {
            line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit()).starts_with('|')
        };
        let error = error.to_string();
        error.lines().filter(|line| !quotes(line)).collect::<Vec<_>>().join(": ")
    })
}

/// Reads a list or a table that a variable gives in TOML's inline form.
pub(crate) fn parse_inline(text: &str) -> Option<ValueKind> {
    parse(&format!("value = {text}")).ok()?.remove("value").map(|value| value.kind)
}

/// Sets a key for each `TIERGATE__*` variable. The value's origin is the variable's name.
pub(crate) fn apply_overrides(
    tree: &mut Tree,
    variables: impl Iterator<Item = (OsString, OsString)>,
    report: &Report,
) {
    let mut overrides: Vec<_> = variables
        .map(|(name, value)| (name.to_string_lossy().into_owned(), value))
        .filter(|(name, _)| name.get(..PREFIX.len()).is_some_and(|start| spelt(start) == PREFIX))
        .collect();
    overrides.sort();
    for (name, value) in overrides {
        let parts: Vec<&str> = name[PREFIX.len()..].split("__").collect();
        let outcome = match value.into_string() {
            Err(_) => Err("its value is not UTF-8".into()),
            Ok(_) if parts.len() > DEEPEST_OVERRIDE => Err("no key is that deep".into()),
            Ok(text) => set(tree, &parts, &name, text),
        };
        if let Err(cause) = outcome {
            report.error(Problem::at(&[&name], cause));
        }
    }
}

fn set(tree: &mut Tree, parts: &[&str], variable: &String, text: String) -> Result<(), String> {
    let (key, rest) = find_key(tree, parts)?;
    if rest.is_empty() {
        tree.insert(key, Value::new(Some(variable), text));
        return Ok(());
    }
    let value = tree.entry(key.clone()).or_insert_with(|| Value::new(Some(variable), Tree::new()));
    match &mut value.kind {
        ValueKind::Table(inner) => set(inner, rest, variable, text),
        _ => Err(format!("{key:?} is not a table, so it has no keys to override")),
    }
}

/// The key that the first parts stand for, and the parts left over.
fn find_key<'a>(tree: &Tree, parts: &'a [&'a str]) -> Result<(String, &'a [&'a str]), String> {
    // A key may itself hold `__`, so try the longest run of parts first.
    for taken in (1..=parts.len()).rev() {
        let (wanted, rest) = (parts[..taken].join("__"), &parts[taken..]);
        if tree.contains_key(&wanted) {
            return Ok((wanted, rest));
        }
        let spelling = spelt(&wanted);
        let mut keys: Vec<&String> = tree.keys().filter(|key| spelt(key) == spelling).collect();
        keys.sort();
        match keys.as_slice() {
            [] => {}
            [key] => return Ok(((*key).clone(), rest)),
            _ => return Err(format!("it could mean any of {keys:?}; spell the key exactly")),
        }
    }
    let (first, rest) = parts.split_first().ok_or("it names no key")?;
    let shouted = !first.chars().any(char::is_lowercase);
    Ok((if shouted { first.to_lowercase() } else { (*first).to_owned() }, rest))
}

/// A key as a shell can spell it.
fn spelt(key: &str) -> String {
    key.to_uppercase().replace(['-', '.', ' ', '@'], "_")
}

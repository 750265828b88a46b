//! Runs Postgres's parser, on a stack that no input can overflow.
//!
//! It calls libpg_query directly. `pg_query::parse` drops an error's position, and decodes the
//! tree, recursively, before anyone can see how deep it is.

use std::ffi::{CStr, CString, c_char, c_int};

use pg_query::protobuf::{ParseResult, ScanToken};
use prost::Message;
use prost::encoding::{WireType, decode_key, decode_varint};
use tiergate_adapters::{SqlError, SqlState};

/// The most stack that decoding, walking or dropping one level of messages takes, with room to spare.
const STACK_PER_LEVEL: usize = 32 << 10;
/// libpg_query stops itself at 2 MB, except where it looks for the position of an error. That
/// takes at most one small frame for each token.
const PARSER_STACK: usize = 3 << 20;
const STACK_PER_TOKEN: usize = 64;
/// With no more tokens than this, the stack that a thread already has will do.
const FEW_TOKENS: usize = 256;
const SPARE_STACK: usize = 768 << 10;
/// Bounds the memory of a decoded tree, which takes some 300 bytes for each message.
const MAX_MESSAGES: usize = 1_000_000;

/// Parses `text`, which has so many `tokens`, and lends the tree to `read`, which may recurse on it.
pub fn with_tree<T>(
    text: &str,
    tokens: usize,
    max_depth: usize,
    read: impl FnOnce(&ParseResult) -> T,
) -> Result<T, SqlError> {
    let input = CString::new(text).map_err(|_| zero_byte())?;
    let stack = PARSER_STACK + tokens * STACK_PER_TOKEN;
    let needed = if tokens <= FEW_TOKENS { SPARE_STACK } else { stack };
    let encoded = stacker::maybe_grow(needed, stack, || encode(&input)).map_err(|error| {
        let overflow = ["stack depth limit", "memory exhausted", "parse tree is nested too deeply"];
        let is_overflow = overflow.iter().any(|start| error.message.starts_with(start));
        if is_overflow { too_deep(max_depth) } else { error }
    })?;
    // A node is two messages: its own, and the one that says which kind it is.
    let (levels, messages) = measure(&encoded);
    if levels / 2 > max_depth {
        return Err(too_deep(max_depth));
    }
    if messages > MAX_MESSAGES {
        return Err(SqlError::new(SqlState::LIMIT_EXCEEDED, "statement has too many parts")
            .with_detail(format!("The limit is about {} expressions.", MAX_MESSAGES / 4))
            .with_hint("Split the statement, or load its rows with COPY."));
    }
    let stack = SPARE_STACK / 4 + levels * STACK_PER_LEVEL;
    stacker::maybe_grow(stack, stack, || match ParseResult::decode(encoded.as_slice()) {
        Ok(tree) => Ok(read(&tree)),
        Err(cause) => Err(SqlError::refused(format!("the statement cannot be read: {cause}"))),
    })
}

/// The tokens of `text`. `scan_tokens` makes a slice from a null pointer when it finds none.
pub fn scan(text: &str) -> Result<Vec<ScanToken>, pg_query::Error> {
    if text.bytes().all(|byte| byte.is_ascii_whitespace() || byte == b'\x0b') {
        return Ok(Vec::new());
    }
    pg_query::scan_tokens(text)
}

/// The error for text that the scanner rejects. The parser may find an earlier one.
pub fn scan_error(text: &str, cause: &pg_query::Error, max_depth: usize) -> SqlError {
    let found = with_tree(text, text.len(), max_depth, |_| ()).err();
    found.unwrap_or_else(|| SqlError::new(SqlState::SYNTAX_ERROR, cause.to_string()))
}

fn zero_byte() -> SqlError {
    let message = "invalid byte sequence for encoding \"UTF8\": 0x00";
    SqlError::new(SqlState::CHARACTER_NOT_IN_REPERTOIRE, message)
}

fn too_deep(max_depth: usize) -> SqlError {
    SqlError::new(SqlState::LIMIT_EXCEEDED, "statement is nested too deeply")
        .with_detail(format!("The limit is {max_depth} levels, or what the parser can hold."))
        .with_hint("Split the statement, or replace a long chain with a list or an array.")
}

/// Upper bounds on how deeply messages nest, and on how many have content. It takes any field
/// that could be a message for one.
fn measure(encoded: &[u8]) -> (usize, usize) {
    let mut open = vec![encoded];
    let (mut deepest, mut messages) = (1, 1);
    while let Some(rest) = open.last_mut() {
        match next_field(rest) {
            Some([]) => {}
            Some(inner) => {
                open.push(inner);
                messages += 1;
                deepest = deepest.max(open.len());
            }
            None => drop(open.pop()),
        }
    }
    (deepest, messages)
}

/// Steps over one field, and gives its content if that could be a message.
fn next_field<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    if rest.is_empty() {
        return None;
    }
    match decode_key(rest).ok()?.1 {
        WireType::Varint => decode_varint(rest).ok().map(|_| &[][..]),
        WireType::SixtyFourBit => rest.split_off(..8).map(|_| &[][..]),
        WireType::ThirtyTwoBit => rest.split_off(..4).map(|_| &[][..]),
        WireType::LengthDelimited => {
            let length = usize::try_from(decode_varint(rest).ok()?).ok()?;
            rest.split_off(..length)
        }
        WireType::StartGroup | WireType::EndGroup => None,
    }
}

/// `PgQueryError` of pg_query.h.
#[repr(C)]
struct RawError {
    message: *const c_char,
    function: *const c_char,
    file: *const c_char,
    line: c_int,
    position: c_int,
    context: *const c_char,
}

/// `PgQueryProtobufParseResult` of pg_query.h.
#[repr(C)]
struct RawResult {
    length: usize,
    data: *const u8,
    standard_error: *const c_char,
    error: *const RawError,
}

#[allow(unsafe_code)]
unsafe extern "C" {
    fn pg_query_parse_protobuf(input: *const c_char) -> RawResult;
    fn pg_query_free_protobuf_parse_result(result: RawResult);
}

/// The parse tree, as a protocol buffer.
#[allow(unsafe_code)]
fn encode(input: &CStr) -> Result<Vec<u8>, SqlError> {
    // SAFETY: the declarations above match pg_query.h, and `input` ends in a zero byte. A result
    // holds either an error with a message or `length` bytes at `data`. Both are copied before
    // the result is freed, once.
    unsafe {
        let result = pg_query_parse_protobuf(input.as_ptr());
        let copied = match result.error.as_ref() {
            Some(raw) => {
                let message = CStr::from_ptr(raw.message).to_string_lossy();
                let mut error = SqlError::new(SqlState::SYNTAX_ERROR, message);
                error.position = usize::try_from(raw.position).ok().filter(|&at| at > 0);
                Err(error)
            }
            None if result.data.is_null() => Ok(Vec::new()),
            None => Ok(std::slice::from_raw_parts(result.data, result.length).to_vec()),
        };
        pg_query_free_protobuf_parse_result(result);
        copied
    }
}

//! What can be told from tokens alone: where statements end, and each one's shape.

use std::ops::Range;

use foldhash::HashSet;
use pg_query::protobuf::{ScanToken, Token};
use smallvec::SmallVec;

use crate::builtins::{self, Builtin};

const OPEN: i32 = Token::Ascii40 as i32;
const CLOSE: i32 = Token::Ascii41 as i32;
const COMMA: i32 = Token::Ascii44 as i32;
const SEMICOLON: i32 = Token::Ascii59 as i32;

/// How many items of a list the parser always sees. It is more than a function has
/// arguments, a row has columns, or a statement has keys.
const KEPT_ITEMS: usize = 2000;
/// How deeply parentheses may nest in an item that is blanked. It bounds how often a token is read.
const MAX_ROW_DEPTH: usize = 4;

/// The bytes of each literal in a statement.
pub type Literals = SmallVec<[Range<u32>; 6]>;
pub type Shape = SmallVec<[u8; 256]>;

/// One statement of a script.
pub struct Piece<'a> {
    script: &'a str,
    /// From the last semicolon to the next, without either.
    pub range: Range<usize>,
    pub tokens: &'a [ScanToken],
}

pub fn is_any(token: &ScanToken, kinds: &[Token]) -> bool {
    kinds.iter().any(|&kind| token.token == kind as i32)
}

fn is_literal(token: &ScanToken) -> bool {
    is_any(token, &[Token::Iconst, Token::Fconst, Token::Sconst])
}

pub fn is_comment(token: &ScanToken) -> bool {
    is_any(token, &[Token::SqlComment, Token::CComment])
}

/// What takes the place of a literal or a comment in a shape.
fn stand_in(kind: i32) -> [u8; 2] {
    [0, kind as u8]
}

fn is_constant(token: &ScanToken) -> bool {
    use Token::{Ascii45, Default, FalseP, NullP, TrueP};
    is_literal(token) || is_any(token, &[NullP, TrueP, FalseP, Default, Ascii45])
}

/// Splits at semicolons, except within parentheses or a `BEGIN ATOMIC` body. The parser then
/// confirms that each piece is one statement.
pub fn split<'a>(script: &'a str, tokens: &'a [ScanToken]) -> SmallVec<[Piece<'a>; 1]> {
    let mut pieces = SmallVec::new();
    let mut add = |range, tokens: &'a [ScanToken]| {
        if !tokens.iter().all(is_comment) {
            pieces.push(Piece { script, range, tokens });
        }
    };
    let (mut first, mut start) = (0, 0);
    let (mut parentheses, mut blocks) = (0_usize, 0_usize);
    let (mut previous, mut creates) = (SEMICOLON, false);
    for (index, token) in tokens.iter().enumerate().filter(|(_, token)| !is_comment(token)) {
        match token.token {
            OPEN => parentheses += 1,
            CLOSE => parentheses = parentheses.saturating_sub(1),
            SEMICOLON if parentheses == 0 && blocks == 0 => {
                add(start..token.start as usize, &tokens[first..index]);
                (first, start, creates) = (index + 1, token.start as usize + 1, false);
            }
            _ if previous == SEMICOLON && is_any(token, &[Token::Create]) => creates = true,
            _ if !creates || parentheses > 0 => {}
            _ if previous == Token::BeginP as i32 && is_any(token, &[Token::Atomic]) => blocks += 1,
            _ if blocks > 0 && is_any(token, &[Token::Case]) => blocks += 1,
            _ if blocks > 0 && is_any(token, &[Token::EndP]) => blocks -= 1,
            _ => {}
        }
        previous = token.token;
    }
    add(start..script.len(), &tokens[first..]);
    pieces
}

/// Guesses, without the scanner, the end, shape and literals of a script that is one statement whose
/// only literals are small integers.
///
/// The guess is right if the shape is one that [`Piece::shape`] has given. That piece had the same
/// text before each literal, so a token starts there in this one too; and each ends at a space, a
/// comma or a parenthesis, where the same text goes on.
pub fn guess(script: &str) -> Option<(usize, Shape, Literals)> {
    const MOST_DIGITS: usize = 9;
    let is_space = |byte: &u8| b" \n\t\r".contains(byte);
    let whole = script.as_bytes();
    let last = whole.iter().rposition(|byte| !is_space(byte))?;
    let text = if whole[last] == b';' { &whole[..last] } else { whole };
    let (mut shape, mut literals) = (Shape::from_slice(&[0]), Literals::new());
    let (mut at, mut copied) = (0, 0);
    let stops = |byte: &u8| byte.is_ascii_digit() || b"\0'".contains(byte);
    while let Some(start) = text[at..].iter().position(stops).map(|skipped| at + skipped) {
        at = start + text[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        if at == start {
            return None;
        }
        let starts =
            text[..start].last().is_some_and(|byte| is_space(byte) || b"(,=<>+-".contains(byte));
        let ends = text.get(at).is_none_or(|byte| is_space(byte) || b",)".contains(byte));
        if starts && ends && at - start <= MOST_DIGITS {
            shape.extend_from_slice(&text[copied..start]);
            shape.extend_from_slice(&stand_in(Token::Iconst as i32));
            literals.push(start as u32..at as u32);
            at += text[at..].iter().take_while(|byte| is_space(byte)).count();
            copied = at;
        }
    }
    shape.extend_from_slice(&text[copied..]);
    Some((text.len(), shape, literals))
}

impl<'a> Piece<'a> {
    pub fn text(&self) -> &'a str {
        self.script.get(self.range.clone()).unwrap_or_default()
    }

    pub fn literals(&self) -> Literals {
        let literals = self.tokens.iter().filter(|token| is_literal(token));
        literals.map(|token| token.start as u32..token.end as u32).collect()
    }

    /// Whether a literal decides a name: an escape character, or the type that `float(n)` is.
    pub fn names_by_literal(&self) -> bool {
        self.tokens.iter().any(|token| is_any(token, &[Token::Uescape, Token::FloatP]))
    }

    /// Its text, with each literal and comment replaced by a zero byte and the token's kind.
    /// Text holds no zero byte, so pieces of one shape have the same tokens. The leading zero
    /// byte keeps any shape apart from any text.
    pub fn shape(&self) -> Shape {
        let script = self.script.as_bytes();
        let mut shape = Shape::from_slice(&[0]);
        let mut copied = self.range.start;
        for (index, token) in self.tokens.iter().enumerate() {
            if is_literal(token) || is_comment(token) {
                shape.extend_from_slice(&script[copied..token.start as usize]);
                shape.extend_from_slice(&stand_in(token.token));
                copied = self.start_of(index + 1);
            }
        }
        shape.extend_from_slice(&script[copied..self.range.end]);
        shape
    }

    fn start_of(&self, index: usize) -> usize {
        self.tokens.get(index).map_or(self.range.end, |token| token.start as usize)
    }

    /// Its text with its semicolon, which a syntax error may point at.
    pub fn terminated(&self) -> &'a str {
        self.script.get(self.range.start..=self.range.end).unwrap_or(self.text())
    }

    /// [`Piece::terminated`], with the items of very long lists blanked where they can reach nothing
    /// new, because a tree takes hundreds of bytes for each token. Every byte keeps its place.
    /// Keys cannot be read from the result.
    pub fn abridged(&self) -> String {
        let whole = self.terminated();
        let mut text = String::with_capacity(whole.len());
        let (mut index, mut run) = (0, 0);
        let mut seen = HashSet::default();
        while index < self.tokens.len() {
            let Some(next) = self.item_end(index) else {
                if run > KEPT_ITEMS {
                    seen = HashSet::default();
                }
                (index, run) = (index + 1, 0);
                continue;
            };
            run += 1;
            if run > KEPT_ITEMS && self.is_repeat(index..next, &mut seen) {
                let [from, to] = [index, next].map(|at| self.start_of(at) - self.range.start);
                text.push_str(&whole[text.len()..from]);
                text.extend(std::iter::repeat_n(' ', to - from));
            }
            index = next;
        }
        text.push_str(&whole[text.len()..]);
        text
    }

    /// If a comma stands at `index`, then a constant or a shallow row, then another comma: the
    /// place of that other comma.
    fn item_end(&self, index: usize) -> Option<usize> {
        if self.tokens[index].token != COMMA {
            return None;
        }
        let mut depth = 0;
        for (place, token) in self.tokens.iter().enumerate().skip(index + 1) {
            match token.token {
                COMMA if depth == 0 => return (place > index + 1).then_some(place),
                OPEN if depth < MAX_ROW_DEPTH => depth += 1,
                CLOSE if depth > 0 => depth -= 1,
                OPEN | CLOSE => return None,
                _ if depth == 0 && !is_constant(token) => return None,
                _ => {}
            }
        }
        None
    }

    /// Whether an item of a list holds only constants, or has the shape of one `seen` in that
    /// list and no literal that could matter.
    fn is_repeat(&self, item: Range<usize>, seen: &mut HashSet<Shape>) -> bool {
        let tokens = &self.tokens[item.clone()];
        if tokens
            .iter()
            .all(|token| is_constant(token) || [COMMA, OPEN, CLOSE].contains(&token.token))
        {
            return true;
        }
        let range = self.start_of(item.start)..self.start_of(item.end);
        let reads_literals = |token: &ScanToken| {
            let name = || {
                self.script[token.start as usize..token.end as usize]
                    .trim_matches('"')
                    .to_ascii_lowercase()
            };
            is_any(token, &[Token::Uident])
                || (is_any(token, &[Token::Ident])
                    && builtins::function(&name()) == Some(Builtin::ByArguments))
        };
        let item = Piece { script: self.script, range, tokens };
        !item.names_by_literal() && !tokens.iter().any(reads_literals) && !seen.insert(item.shape())
    }

    /// Turns a position in `parsed`, which has the same bytes or blanks, into one in the script.
    pub fn position_in_script(&self, parsed: &str, position: usize) -> usize {
        let byte = parsed.char_indices().nth(position - 1).map_or(parsed.len(), |(byte, _)| byte);
        let before = self.script.char_indices().take_while(|&(at, _)| at < self.range.start + byte);
        before.count() + 1
    }
}

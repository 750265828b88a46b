//! Small changes to valid inputs, which keep most of them nearly valid.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const NUMBERS: &str = "0 1 -1 00 7 12 13 24 31 60 99 255 256 1000 9999 10000 32767 -32768 65536 \
    2147483647 2147483648 -2147483648 4294967296 9223372036854775807 -9223372036854775808 \
    18446744073709551616 0.5 .5 1. 0.0000005 0.9999999 1e3 1e-400 1e308 1e999999999999 0x1F 1_0";
const ODD_TEXT: [&str; 34] = [
    " ", "\t", "\n", "\r", "'", "\"", "\\", ",", ".", ":", ";", "-", "+", "*", "/", "%", "$", "=",
    "@", "(", ")", "[", "]", "{", "}", "é", "İ", "\u{A0}", "\u{FEFF}", "𝄞", "--", "/**/", "''",
    "0",
];
const ODD_BYTES: [&[u8]; 9] = [
    b"\0",
    b"\xff",
    b"\x80",
    b"\0\0\0\0",
    b"\xff\xff\xff\xff",
    b"\x7f\xff\xff\xff",
    b"\x80\0\0\0",
    b"\x7f\xff\xff\xff\xff\xff\xff\xff",
    b"\x80\0\0\0\0\0\0\0",
];

pub struct Mutator(StdRng);

/// Runs of digits, runs of other word characters, and each other character alone.
pub fn words(text: &str) -> Vec<&str> {
    let class = |c: char| (c.is_alphanumeric() || c == '_').then(|| c.is_ascii_digit());
    let (mut words, mut rest) = (Vec::new(), text);
    while let Some(first) = rest.chars().next() {
        let run = class(first).map(|kind| rest.find(|c| class(c) != Some(kind)));
        let (word, after) =
            rest.split_at(run.map_or(first.len_utf8(), |end| end.unwrap_or(rest.len())));
        words.push(word);
        rest = after;
    }
    words
}

impl Mutator {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.0.random_range(0..limit.max(1))
    }

    pub fn pick<'a, T>(&mut self, choices: &'a [T]) -> &'a T {
        &choices[self.below(choices.len())]
    }

    /// One of `seeds`, with a few words changed, dropped, repeated or taken from another.
    pub fn text(&mut self, seeds: &[&str]) -> String {
        let numbers: Vec<_> = NUMBERS.split_whitespace().collect();
        let kind = |word: &str| word.chars().next().map(|c| (c.is_alphabetic(), c.is_numeric()));
        let mut text = words(self.pick::<&str>(seeds));
        for _ in 0..*self.pick(&[1, 1, 1, 2, 2, 4]) {
            let other = words(self.pick::<&str>(seeds));
            let (at, from) = (self.below(text.len() + 1), self.below(other.len()));
            let end = text.len().min(at + 1 + self.below(3));
            let piece = &other[from..other.len().min(from + 1 + self.below(8))];
            match self.below(10) {
                0..3 => {
                    if let Some(word) = text[at..].iter_mut().find(|it| kind(it) == kind("0")) {
                        *word = *self.pick(&numbers);
                    }
                }
                3 | 4 => {
                    let new = other[from..].iter().find(|it| kind(it) == kind("a"));
                    let old = text[at..].iter_mut().find(|it| kind(it) == kind("a"));
                    old.into_iter().zip(new).for_each(|(old, new)| *old = new);
                }
                5 => text.insert(at, *self.pick(&ODD_TEXT)),
                6 => drop(text.drain(at..end)),
                7 => drop(text.splice(at..end, piece.iter().copied())),
                8 => drop(text.splice(at..at, text[at..end].repeat(*self.pick(&[1, 1, 2, 40])))),
                _ => drop(text.splice(at..at, piece.iter().copied())),
            }
        }
        text.concat()
    }

    /// `seed`, with a few bytes changed, dropped, added or repeated.
    pub fn bytes(&mut self, seed: &[u8]) -> Vec<u8> {
        let mut bytes = seed.to_vec();
        for _ in 0..*self.pick(&[1, 1, 1, 2, 4]) {
            let (at, odd) = (self.below(bytes.len()), *self.pick(&ODD_BYTES));
            let end = bytes.len().min(at + odd.len());
            match self.below(10) {
                _ if bytes.is_empty() => bytes.extend(odd),
                0 | 1 => bytes[at] ^= 1 << self.below(8),
                2 => bytes[at] = self.0.random(),
                3..6 => bytes[at..end].copy_from_slice(&odd[..end - at]),
                6 => drop(bytes.drain(at..end)),
                7 => drop(bytes.splice(at..at, odd.iter().copied())),
                8 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
                _ => bytes.truncate(at),
            }
        }
        bytes
    }

    /// Changed as text or as bytes.
    pub fn either(&mut self, seed: &[u8]) -> Vec<u8> {
        match std::str::from_utf8(seed) {
            Ok(text) if self.below(4) > 0 => self.text(&[text]).into_bytes(),
            _ => self.bytes(seed),
        }
    }
}

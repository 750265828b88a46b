//! Makes seeded statements from `grammar.txt`, which describes its own form.

use std::collections::HashMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Past this depth, a rule gives only the choices on its first line.
const DEPTH: usize = 4;

pub struct Generator {
    random: StdRng,
    /// Each rule's lines of choices.
    rules: HashMap<String, Vec<Vec<String>>>,
}

/// One statement, written both with literals and with parameters.
#[derive(Default)]
pub struct Statement {
    pub literal: String,
    pub parameterised: String,
    /// Each parameter's type and text.
    pub values: Vec<(String, Option<String>)>,
}

impl Statement {
    fn push(&mut self, text: &str) {
        self.literal += text;
        self.parameterised += text;
    }
}

pub fn literal(of: &str, value: Option<&str>) -> String {
    let quoted = value.map_or("NULL".to_owned(), |text| format!("'{}'", text.replace('\'', "''")));
    format!("({quoted}::{of})")
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        let mut rules = HashMap::<_, Vec<_>>::new();
        let grammar = include_str!("grammar.txt");
        for line in grammar.lines().filter(|line| !line.is_empty() && !line.starts_with("--")) {
            let (name, choices) = line.split_once(": ").expect(line);
            let choices = choices.split(" ; ").map(str::to_owned).collect();
            rules.entry(name.to_owned()).or_default().push(choices);
        }
        Self { random: StdRng::seed_from_u64(seed), rules }
    }

    pub fn statement(&mut self, rule: &str) -> Statement {
        let mut statement = Statement::default();
        self.expand(rule, 0, &mut statement);
        statement
    }

    fn choose(&mut self, rule: &str, depth: usize) -> String {
        let lines = self.rules.get(rule).expect(rule);
        let lines = if depth > DEPTH { &lines[..1] } else { lines };
        let line = &lines[self.random.random_range(0..lines.len())];
        line[self.random.random_range(0..line.len())].clone()
    }

    fn expand(&mut self, text: &str, depth: usize, out: &mut Statement) {
        let Some(at) = text.find(['@', '#']) else { return out.push(text) };
        out.push(&text[..at]);
        let after = &text[at + 1..];
        let length = after.find(|c: char| !c.is_ascii_alphanumeric()).unwrap_or(after.len());
        let (name, rest) = after.split_at(length);
        let choice = self.choose(&text[at..=at + length], depth);
        if text[at..].starts_with('@') {
            self.expand(&choice, depth + 1, out);
        } else {
            let of = name.strip_suffix('s').map_or(name.to_owned(), |of| format!("{of}[]"));
            let value = (choice != "NULL").then(|| choice.replace('∅', ""));
            out.literal += &literal(&of, value.as_deref());
            out.parameterised += &format!("(${}::{of})", out.values.len() + 1);
            out.values.push((of, value));
        }
        self.expand(rest, depth, out);
    }
}

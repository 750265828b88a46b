//! Reads and edits the text of a CREATE TABLE, for what SQLite's pragmas and ALTER TABLE lack.
//!
//! SQLite has already checked the text. `None` means that it is not in a form known here.

use std::ops::Range;

use super::schema::Table;

/// The words that start a part of a column's or a table's definition.
const STARTS: &str =
    "constraint primary not null unique check default collate references foreign generated as";
/// The words that are no column's name when they stand bare in an expression.
const KEYWORDS: &str = "and or not null is in between like glob regexp match escape case when \
    then else end as collate isnull notnull distinct from true false asc desc where \
    current_date current_time current_timestamp";

/// A constraint, default or collation, in a column's definition or after the columns.
pub struct Clause {
    /// Its first word after any name, in lower case. A foreign key's is always `foreign`.
    pub kind: String,
    /// As written, or else as the catalogs show it.
    pub name: String,
    pub named: bool,
    /// The columns that it constrains.
    pub columns: Vec<String>,
    /// What to remove with it, which includes the comma before it if it stands alone.
    range: Range<usize>,
}

fn among(words: &str, word: &str) -> bool {
    words.split(' ').any(|known| known.eq_ignore_ascii_case(word))
}

/// The length of the word, quoted text, comment or single character that `text` starts with.
fn token_length(text: &str) -> Option<usize> {
    let until = |skip: usize, end: &str| Some(skip + text[skip..].find(end)? + end.len());
    let in_word = |c: char| c.is_alphanumeric() || "_$".contains(c) || !c.is_ascii();
    match text.chars().next()? {
        '\'' | '"' | '`' => {
            let (quote, mut length) = (&text[..1], 0);
            while text[length..].starts_with(quote) {
                length = until(length + 1, quote)?;
            }
            Some(length)
        }
        '[' => until(1, "]"),
        'x' | 'X' if text[1..].starts_with('\'') => until(2, "'"),
        _ if text.starts_with("--") => until(2, "\n"),
        _ if text.starts_with("/*") => until(2, "*/"),
        first if in_word(first) => text.find(|c| !in_word(c)).or(Some(text.len())),
        _ => Some(1),
    }
}

/// Everything but spaces and comments.
fn tokens(sql: &str) -> impl Iterator<Item = Range<usize>> {
    let next = |start: usize| Some(start..start + token_length(&sql[start..])?);
    std::iter::successors(next(0), move |last| next(last.end)).filter(|range| {
        let token = &sql[range.clone()];
        !(token.trim_ascii().is_empty() || token.starts_with("--") || token.starts_with("/*"))
    })
}

fn unquoted(token: &str) -> String {
    let inner = || token.get(1..token.len() - 1).unwrap_or_default();
    match token.get(..1) {
        Some("[") => inner().to_owned(),
        Some(quote @ ("\"" | "'" | "`")) => inner().replace(&quote.repeat(2), quote),
        _ => token.to_owned(),
    }
}

/// Whether an expression or index names `column`, from its first parenthesis on.
pub fn mentions(sql: &str, column: &str) -> bool {
    let words: Vec<_> = tokens(sql).map(|at| &sql[at]).skip_while(|word| *word != "(").collect();
    (1..words.len()).any(|at| {
        let word = words[at];
        !among("as collate", words[at - 1])
            && !matches!(words.get(at + 1), Some(&("(" | ".")))
            && word.starts_with(|c: char| !c.is_ascii() || c.is_alphabetic() || "_\"`[".contains(c))
            && !among(KEYWORDS, word)
            && unquoted(word).eq_ignore_ascii_case(column)
    })
}

/// Whether a CREATE TRIGGER's event is DELETE.
pub fn fires_on_delete(sql: &str) -> bool {
    let event = tokens(sql).map(|at| &sql[at]).find(|word| among("insert update delete", word));
    event.is_some_and(|word| among("delete", word))
}

/// The tokens of each column and constraint. Anything in parentheses is one token.
fn elements(sql: &str) -> Option<Vec<Vec<Range<usize>>>> {
    let (mut elements, mut element) = (Vec::new(), Vec::<Range<usize>>::new());
    let mut depth = 0_usize;
    for range in tokens(sql) {
        let token = &sql[range.clone()];
        match (depth, token) {
            (0, _) => {}
            (1, ",") => elements.push(std::mem::take(&mut element)),
            (1, ")") => {
                elements.push(element);
                return Some(elements);
            }
            (1, _) => element.push(range),
            _ => element.last_mut()?.end = range.end,
        }
        depth = (depth + usize::from(token == "(")).checked_sub(usize::from(token == ")"))?;
    }
    None
}

/// Where each clause starts among an element's words, looking from `first` on.
fn starts(words: &[&str], first: usize) -> Vec<usize> {
    let is = |at: Option<usize>, list| {
        at.and_then(|at| words.get(at)).is_some_and(|word| among(list, word))
    };
    let mut found = Vec::new();
    for at in first..words.len() {
        let before = |count| at.checked_sub(count);
        // A foreign key's action can be SET DEFAULT, which takes no value.
        let operand = is(before(1), "constraint references collate match not set always")
            && at > first
            || is(before(1), "default") && !is(before(2), "set");
        let continues = is(before(2), "constraint") && !is(Some(at), "constraint")
            || is(Some(at), "references") && is(before(3), "foreign")
            || is(Some(at), "not") && is(Some(at + 1), "deferrable");
        if is(Some(at), STARTS) && !operand && !continues {
            found.push(at);
        }
    }
    found
}

pub fn clauses(table: &Table) -> Option<Vec<Clause>> {
    let (sql, mut clauses, mut last_end) = (&table.sql, Vec::new(), 0);
    for (place, element) in elements(sql)?.iter().enumerate() {
        let words: Vec<_> = element.iter().map(|range| &sql[range.clone()]).collect();
        let column = table.columns.get(place);
        let starts = starts(&words, usize::from(column.is_some()));
        for (index, &start) in starts.iter().enumerate() {
            let end = starts.get(index + 1).copied().unwrap_or(words.len());
            let (name, rest) = match &words[start..end] {
                [first, name, rest @ ..] if among("constraint", first) => {
                    (Some(unquoted(name)), rest)
                }
                rest => (None, rest),
            };
            let kind =
                rest.first().unwrap_or(&"").to_ascii_lowercase().replace("references", "foreign");
            let group = rest.iter().find(|word| word.starts_with('(')).unwrap_or(&"");
            let all = table.columns.iter().map(|column| column.name.clone());
            let columns: Vec<_> = match column {
                _ if kind == "check" => all.filter(|name| mentions(group, name)).collect(),
                Some(column) => vec![column.name.clone()],
                None => {
                    let names = tokens(group).map(|at| unquoted(&group[at]).to_ascii_lowercase());
                    names.filter(|name| table.column(name).is_ok()).collect()
                }
            };
            let from = match start {
                0 if starts.len() == 1 => last_end,
                _ => element[start].start,
            };
            clauses.push(Clause {
                named: name.is_some(),
                name: name.unwrap_or_else(|| usual_name(&table.name, &kind, &columns)),
                range: from..element[end - 1].end,
                kind,
                columns,
            });
        }
        last_end = element.last()?.end;
    }
    Some(clauses)
}

/// The name that Postgres first tries for a constraint of this [`Clause::kind`].
pub fn usual_name(table: &str, kind: &str, columns: &[String]) -> String {
    match (kind, columns) {
        ("primary", _) => format!("{table}_pkey"),
        ("unique", _) => format!("{table}_{}_key", columns.join("_")),
        ("foreign", _) => format!("{table}_{}_fkey", columns.join("_")),
        (_, [only]) => format!("{table}_{only}_{kind}"),
        _ => format!("{table}_{kind}"),
    }
}

fn replace(sql: &str, range: Range<usize>, with: &str) -> String {
    [&sql[..range.start], with, &sql[range.end..]].concat()
}

/// Puts `clause` in place of a column's DEFAULT, or after the column if it has none.
pub fn with_default(table: &Table, column: &str, clause: &str) -> Option<String> {
    let mut defaults = clauses(table)?;
    defaults.retain(|old| old.kind == "default" && old.columns == [column]);
    match defaults.as_slice() {
        [] => {
            let place = table.columns.iter().position(|other| other.name == column)?;
            let end = elements(&table.sql)?.get(place)?.last()?.end;
            Some(replace(&table.sql, end..end, &format!(" {clause}")))
        }
        [old] => {
            // SQLite lets a foreign key's DEFERRABLE stand anywhere after it.
            let text = &table.sql[old.range.clone()];
            let alone = !tokens(text).any(|at| among("deferrable", &text[at]));
            alone.then(|| replace(&table.sql, old.range.clone(), &format!("{clause} ")))
        }
        _ => None,
    }
}

pub fn with_constraint(sql: &str, constraint: &str) -> Option<String> {
    let end = elements(sql)?.last()?.last()?.end;
    Some(replace(sql, end..end, &format!(", {constraint}")))
}

pub fn without(sql: &str, clause: &Clause) -> String {
    replace(sql, clause.range.clone(), " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_column_is_taken_for_one() {
        let sql = "CREATE INDEX a ON b (c(d), CASE WHEN [E] THEN 'f' END COLLATE g) WHERE t.h = x'00' -- i";
        let named = ["a", "b", "c", "d", "e", "f", "end", "g", "t", "h", "x", "i"];
        let found: Vec<_> = named.into_iter().filter(|name| mentions(sql, name)).collect();
        assert_eq!(found, ["d", "e", "h"]);
    }
}

//! What is wrong with a configuration, and where.

use std::cell::RefCell;
use std::fmt;
use std::path::{Path, PathBuf};

use crate::Labels;

/// An error or a warning about one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// The key as TOML writes it, or empty when the whole file is at fault.
    pub key: String,
    /// What is wrong and what to do, on one line. It never quotes a password.
    pub cause: String,
}

impl Problem {
    /// A problem with the key that has these parts, such as `["sites", "clinic", "url"]`.
    pub fn at(parts: &[&str], cause: impl Into<String>) -> Self {
        let key = parts.iter().fold(String::new(), |key, part| child_key(&key, part));
        Self { key, cause: cause.into() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.key.is_empty() {
            write!(out, "{}: ", self.key)?;
        }
        out.write_str(&self.cause)
    }
}

/// Every error of one file. Displays as one `file: key: cause` line for each.
#[derive(Clone, Debug)]
pub struct ConfigErrors {
    path: PathBuf,
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
    labels: Option<Box<Labels>>,
}

impl ConfigErrors {
    pub(crate) fn whole_file(path: &Path, cause: String) -> Self {
        let errors = vec![Problem::at(&[], cause)];
        Self { path: path.to_owned(), errors, warnings: Vec::new(), labels: None }
    }

    pub(crate) fn with_labels(self, labels: Option<Labels>) -> Self {
        Self { labels: labels.map(Box::new), ..self }
    }

    /// The labels that the file names, unless `[labels]` itself could not be read.
    pub fn labels(&self) -> Option<&Labels> {
        self.labels.as_deref()
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Problem> {
        self.errors.iter()
    }

    /// The warnings found alongside the errors.
    pub fn warnings(&self) -> &[Problem] {
        &self.warnings
    }
}

impl fmt::Display for ConfigErrors {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, problem) in self.iter().enumerate() {
            let separator = if index == 0 { "" } else { "\n" };
            write!(out, "{separator}{}: {problem}", self.path.display())?;
        }
        Ok(())
    }
}

impl std::error::Error for ConfigErrors {}

/// Collects problems while a file is read. A reader that reports an error carries on with a
/// stand-in value, which nobody sees because [`Report::conclude`] then fails.
#[derive(Default)]
pub(crate) struct Report {
    errors: RefCell<Vec<Problem>>,
    warnings: RefCell<Vec<Problem>>,
    /// The start of each URL that has a password, up to the colon before it.
    urls: RefCell<Vec<String>>,
}

impl Report {
    pub fn error(&self, problem: Problem) {
        self.errors.borrow_mut().push(problem);
    }

    pub fn warn(&self, problem: Problem) {
        self.warnings.borrow_mut().push(problem);
    }

    pub fn error_count(&self) -> usize {
        self.errors.borrow().len()
    }

    /// Notes a value. If it is a URL with a password, perhaps under the wrong key, no problem quotes it.
    pub fn conceal(&self, value: &str) {
        let login = value.find("://").map(|at| at + 3).filter(|_| value.contains('@'));
        let password = login.and_then(|at| Some(at + value[at..].find(':')? + 1));
        self.urls.borrow_mut().extend(password.map(|at| value[..at].to_owned()));
    }

    /// The warnings, if there was no error.
    pub fn conclude(&self, path: &Path) -> Result<Vec<Problem>, ConfigErrors> {
        let (mut errors, mut warnings) = (self.errors.take(), self.warnings.take());
        for Problem { key, cause } in errors.iter_mut().chain(&mut warnings) {
            // These quote only examples.
            let takes_url = key.ends_with(".url") || key == "cluster.log";
            if !takes_url && self.urls.borrow().iter().any(|start| cause.contains(start)) {
                *cause = "a URL does not belong here".into();
            }
        }
        if errors.is_empty() {
            Ok(warnings)
        } else {
            Err(ConfigErrors { path: path.to_owned(), errors, warnings, labels: None })
        }
    }
}

/// Appends one part to a dotted key, quoted if TOML would need that.
pub(crate) fn child_key(parent: &str, part: &str) -> String {
    let bare = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-';
    let dot = if parent.is_empty() { "" } else { "." };
    if !part.is_empty() && part.bytes().all(bare) {
        format!("{parent}{dot}{part}")
    } else {
        format!("{parent}{dot}{part:?}")
    }
}

/// The candidate that takes the fewest edits to reach, ignoring case.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // The word may come from a client, and the distance takes quadratic time.
    let word = word.chars().take(64).collect::<String>().to_lowercase();
    candidates.into_iter().min_by_key(|candidate| {
        let candidate = candidate.to_lowercase();
        let related = candidate.contains(&word) || word.contains(&candidate);
        let distance = strsim::osa_distance(&word, &candidate);
        // `timeout` is nearer to `lock_timeout` than to any word of its own length.
        if related && word.len().min(candidate.len()) > 3 { distance.min(2) } else { distance }
    })
}

/// Says that a name is not one of its kind, and names the nearest that is.
pub(crate) fn unknown<'a>(
    kind: &str,
    word: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> String {
    let shown: String = word.chars().take(64).collect();
    match nearest(word, candidates) {
        Some(near) => format!("unknown {kind} {shown:?}; the nearest is {near:?}"),
        None => format!("unknown {kind} {shown:?}; none is declared"),
    }
}

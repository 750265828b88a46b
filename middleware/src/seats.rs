//! How many clients each label may have.
//!
//! Each label has `limits.clients` to itself, if the process may open that many files. If not,
//! half of the files are divided evenly and the rest go to whoever comes first. So a label always
//! has its share, whatever the others do.

use std::sync::Arc;

use parking_lot::Mutex;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::{Config, LabelId};

/// Files for logs, listeners, control connections and the like.
const SPARE_FILES: usize = 128;

pub struct Seats(Mutex<State>);

struct State {
    terms: Terms,
    /// By label.
    taken: Vec<usize>,
}

#[derive(Debug, PartialEq, Eq)]
struct Terms {
    most: usize,
    /// What each label is sure of.
    share: usize,
    /// What the labels may take beyond their shares, between them.
    common: usize,
}

/// One client's place, until it is dropped.
pub struct Seat {
    seats: Arc<Seats>,
    label: LabelId,
}

impl Terms {
    fn new(config: &Config) -> Self {
        let (files, labels) = (raise_file_limit(), config.labels.ids().count().max(1));
        let links: usize = config.sites.iter().map(|site| site.pool_size + site.max_pinned).sum();
        let kept = (SPARE_FILES + config.limits.logins + labels * links).min(files / 2);
        Self::divide(config.limits.clients, files - kept, labels)
    }

    fn divide(most: usize, files: usize, labels: usize) -> Self {
        let share =
            if most.saturating_mul(labels) <= files { most } else { most.min(files / 2 / labels) };
        Self { most, share, common: files - share * labels }
    }
}

impl Seats {
    pub fn new(config: &Config) -> Self {
        Self(Mutex::new(State { terms: Terms::new(config), taken: Vec::new() }))
    }

    /// Clients beyond a lowered limit stay.
    pub fn reconfigure(&self, config: &Config) {
        self.0.lock().terms = Terms::new(config);
    }

    pub fn take(self: &Arc<Self>, label: LabelId) -> Result<Seat, SqlError> {
        let State { terms, taken } = &mut *self.0.lock();
        taken.resize(taken.len().max(label.index() + 1), 0);
        let own = taken[label.index()];
        let borrowed =
            || taken.iter().map(|count| count.saturating_sub(terms.share)).sum::<usize>();
        let remedy = if own >= terms.most {
            "limits.clients"
        } else if own >= terms.share && borrowed() >= terms.common {
            "the proxy's limit on open files"
        } else {
            taken[label.index()] += 1;
            return Ok(Seat { seats: self.clone(), label });
        };
        Err(SqlError::new(SqlState::TOO_MANY_CONNECTIONS, "sorry, too many clients already")
            .with_hint(format!("Close idle connections at this label, or raise {remedy}.")))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.0.lock().taken[self.label.index()] -= 1;
    }
}

/// Raises the limit on open files as far as the process may, and gives it.
fn raise_file_limit() -> usize {
    const USUAL: usize = 1024;
    rlimit::increase_nofile_limit(u64::MAX)
        .map_or(USUAL, |files| files.try_into().unwrap_or(usize::MAX))
}

//! Turns a repeated simple query by key into a prepared statement at the site, which then neither
//! parses nor plans it again.
//!
//! That is done only where the answer is the same. Every literal is a small integer, which has the
//! type `int4` wherever it stands, and so does the parameter that replaces it. The statement reaches
//! one table by its primary key, so a generic plan gives the same rows. And the same shape has
//! already run as written, so there is no error whose position could move.
//!
//! Two things do differ: the site sees `$1` in the statement's text, and an INSERT whose value does
//! not fit its column may use up a number of a sequence before it fails.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use hashlink::LruCache;
use parking_lot::Mutex;
use tiergate_adapters::catalog::Name;
use tiergate_adapters::frame::Oid;
use tiergate_analyse::{Analyser, Lookup, Plan, Schema, Statement};

use crate::link::{Origin, Prepared};

const INT4: Oid = 23;

/// The most shapes remembered at one label.
const MAX_SHAPES: usize = 500;

/// Once they are all taken, one newcomer in this many replaces the least recently used. If each did,
/// a workload with more shapes would keep preparing statements and dropping them unused.
const ADMISSION: u32 = 32;

/// How often a shape must succeed as written before it is worth preparing.
const WARM_UP: u32 = 5;

pub struct Lookups(Mutex<LruCache<Key, Shape, foldhash::fast::RandomState>>);

struct Shape {
    successes: u32,
    prepared: Option<Arc<Prepared>>,
}

/// A shape, on one table of one catalog. It leaves out the session's roles, so that users share it.
#[derive(Clone)]
pub struct Key {
    pub kind: Lookup,
    pub schema: Weak<Schema>,
    shape: u64,
    table: Arc<Name>,
}

impl Key {
    /// `None` unless the statement, which is part of `text`, is a lookup.
    pub fn of(
        statement: &Statement,
        text: &str,
        plan: &Plan,
        schema: impl FnOnce() -> Weak<Schema>,
    ) -> Option<Self> {
        let (kind, shape) = (statement.lookup(plan, text)?, statement.shape()?);
        Some(Self { kind, shape, table: plan.accesses.first()?.table.clone(), schema: schema() })
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.shape == other.shape && self.schema.ptr_eq(&other.schema) && self.table == other.table
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.shape, self.schema.as_ptr()).hash(state);
    }
}

impl Default for Lookups {
    fn default() -> Self {
        Self(Mutex::new(LruCache::with_hasher(MAX_SHAPES, Default::default())))
    }
}

impl Lookups {
    /// The prepared statement that stands for this shape, if there is one yet.
    pub fn find(&self, key: &Key) -> Option<Arc<Prepared>> {
        self.0.lock().get(key)?.prepared.clone()
    }

    /// Notes that a statement of `text`, which is a lookup, has run as written.
    pub fn succeeded(&self, key: &Key, statement: &Statement, text: &str, analyser: &Analyser) {
        let mut shapes = self.0.lock();
        let Some(shape) = shapes.get_mut(key) else {
            if shapes.len() < MAX_SHAPES || rand::random_ratio(1, ADMISSION) {
                shapes.insert(key.clone(), Shape { successes: 1, prepared: None });
            }
            return;
        };
        shape.successes = shape.successes.saturating_add(1);
        if shape.successes == WARM_UP
            && let Some(template) = statement.template(text)
            && let Ok(mut script) = analyser.parse(&template)
        {
            let types = vec![INT4; statement.literals(text).count()];
            shape.prepared =
                Some(Arc::new(Prepared::new(&template, &types, script.pop(), Origin::Named)));
        }
    }

    /// Starts a shape's warm-up again, after its prepared form has failed.
    pub fn failed(&self, key: &Key) {
        self.0.lock().remove(key);
    }
}

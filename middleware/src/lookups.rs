//! Turns a repeated simple query by key into a prepared statement at the site, which then neither
//! parses nor plans it again.
//!
//! That is done only where nobody could tell. Every literal is a small integer, which has the type
//! `int4` wherever it stands, and so does the parameter that replaces it. The statement reaches
//! one table by its primary key, so a generic plan gives the same rows. And the same shape has
//! already run as written, so there is no error whose position could move.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;
use tiergate_adapters::frame::Oid;
use tiergate_analyse::{Analyser, Plan, Statement};

use crate::link::{Origin, Prepared};

const INT4: Oid = 23;

/// The most shapes remembered at one label.
const MAX_SHAPES: usize = 500;

/// How often a shape must succeed as written before it is worth preparing.
const WARM_UP: u32 = 5;

pub struct Lookups(Mutex<LruCache<usize, Shape, foldhash::fast::RandomState>>);

struct Shape {
    /// Keeps its address, which is the key, from being reused. A new catalog gives a new plan.
    _plan: Arc<Plan>,
    successes: u32,
    prepared: Option<Arc<Prepared>>,
}

fn key(plan: &Arc<Plan>) -> usize {
    Arc::as_ptr(plan).addr()
}

impl Default for Lookups {
    fn default() -> Self {
        Self(Mutex::new(LruCache::with_hasher(MAX_SHAPES, Default::default())))
    }
}

impl Lookups {
    /// The prepared statement that stands for this plan's shape, if there is one yet.
    pub fn find(&self, plan: &Arc<Plan>) -> Option<Arc<Prepared>> {
        self.0.lock().get(&key(plan))?.prepared.clone()
    }

    /// Notes that a statement of `text`, which is a lookup, has run as written.
    pub fn succeeded(
        &self,
        plan: &Arc<Plan>,
        statement: &Statement,
        text: &str,
        analyser: &Analyser,
    ) {
        let mut shapes = self.0.lock();
        let Some(shape) = shapes.get_mut(&key(plan)) else {
            shapes.insert(key(plan), Shape { _plan: plan.clone(), successes: 1, prepared: None });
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
    pub fn failed(&self, plan: &Arc<Plan>) {
        self.0.lock().remove(&key(plan));
    }
}

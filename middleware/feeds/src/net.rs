//! Folds a run of changes to one table into their net effect, which a site can apply in a few
//! statements, touching each row once.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use tiergate_adapters::feed::{Change, Edit, Row, Shape, Value};

/// What has become of one key.
struct Fate {
    /// Whether the copy has a row with it.
    existed: bool,
    row: Option<Row>,
    /// Keeps the order of first appearance, which is the order of the origin's storage.
    rank: usize,
}

#[derive(Default)]
pub struct Net {
    /// What must be applied before `fates` and `plain`.
    earlier: Vec<Edit>,
    fates: HashMap<Row, Fate>,
    /// Holds `clear`, and the changes of a table with no key.
    plain: Edit,
}

type Checked = Result<(), &'static str>;

impl Net {
    /// Fails if the change cannot be one to this table, after those before it.
    pub fn add(&mut self, table: &Shape, change: Change) -> Checked {
        let keyed = !table.key.is_empty();
        let fits = |row: &Row, width: usize, whole: bool| {
            let fits = row.len() == width && !(whole && row.contains(&Value::Unchanged));
            fits.then_some(()).ok_or("a row does not fit the table")
        };
        let (width, identity) = (table.columns.len(), table.key.len());
        let identity = if keyed { identity } else { width };
        match change {
            Change::Truncate { .. } => {
                *self = Self::default();
                self.plain.clear = true;
                Ok(())
            }
            Change::Insert { row, .. } => {
                fits(&row, width, true)?;
                self.insert(table, row)
            }
            Change::Delete { old, .. } => {
                fits(&old, identity, true)?;
                self.delete(table, old)
            }
            Change::Update { old, row, .. } => {
                fits(&old, identity, true).and(fits(&row, width, !keyed))?;
                let new = table.identify(&row);
                fits(&new, identity, true)?;
                if keyed && new == old {
                    return self.update(old, row);
                }
                if row.contains(&Value::Unchanged) {
                    // Only the copy has the values that move to the new key.
                    self.close();
                    self.earlier.push(Edit { updates: vec![(old, row)], ..Edit::default() });
                    return Ok(());
                }
                self.delete(table, old).and_then(|()| self.insert(table, row))
            }
        }
    }

    fn insert(&mut self, table: &Shape, row: Row) -> Checked {
        if table.key.is_empty() {
            self.plain.inserts.push(row);
            return Ok(());
        }
        let absent = Fate { existed: false, row: None, rank: self.fates.len() };
        let fate = self.fates.entry(table.identify(&row)).or_insert(absent);
        fate.row.replace(row).map_or(Ok(()), |_| Err("a key is inserted twice"))
    }

    fn delete(&mut self, table: &Shape, old: Row) -> Checked {
        if table.key.is_empty() {
            self.plain.deletes.push(old);
            return Ok(());
        }
        let rank = self.fates.len();
        match self.fates.entry(old) {
            Entry::Vacant(place) => _ = place.insert(Fate { existed: true, row: None, rank }),
            Entry::Occupied(fate) => drop(fate.into_mut().row.take().ok_or(GONE)?),
        }
        Ok(())
    }

    fn update(&mut self, key: Row, row: Row) -> Checked {
        let rank = self.fates.len();
        match self.fates.entry(key) {
            Entry::Vacant(place) => {
                place.insert(Fate { existed: true, row: Some(row), rank });
            }
            Entry::Occupied(fate) => {
                let pairs = fate.into_mut().row.as_mut().ok_or(GONE)?.iter_mut().zip(row);
                pairs.filter(|(_, new)| *new != Value::Unchanged).for_each(|(old, new)| *old = new);
            }
        }
        Ok(())
    }

    fn close(&mut self) {
        let mut edit = std::mem::take(&mut self.plain);
        let mut fates: Vec<_> = self.fates.drain().collect();
        fates.sort_unstable_by_key(|(_, fate)| fate.rank);
        for (key, fate) in fates {
            match (fate.existed, fate.row) {
                (true, Some(row)) => edit.updates.push((key, row)),
                (true, None) => edit.deletes.push(key),
                (false, row) => edit.inserts.extend(row),
            }
        }
        if edit != Edit::default() {
            self.earlier.push(edit);
        }
    }

    /// The edits to apply, in order.
    pub fn finish(mut self) -> Vec<Edit> {
        self.close();
        self.earlier
    }
}

const GONE: &str = "a row is changed after it was deleted";

//! The ON CONFLICT clause of an INSERT.

use pg_query::protobuf::{InferClause, OnConflictAction, OnConflictClause};

use super::change::Subject;
use super::{Translator, list};
use crate::error::{Result, error, fail};
use crate::value::stored::quote_name;

impl Translator<'_> {
    /// With `tracks`, meeting a row that the statement has already touched is an error.
    pub(super) fn on_conflict(
        &mut self,
        conflict: &OnConflictClause,
        subject: &Subject,
        tracks: bool,
    ) -> Result<String> {
        let arbiter =
            conflict.infer.as_ref().map(|infer| self.arbiter(infer, subject)).transpose()?;
        if conflict.action() != OnConflictAction::OnconflictUpdate {
            return Ok(format!(" ON CONFLICT {} DO NOTHING", arbiter.unwrap_or_default()));
        }
        let arbiter = arbiter.ok_or_else(|| {
            error!(
                "42601",
                "ON CONFLICT DO UPDATE requires inference specification or constraint name"
            )
        })?;
        self.add_range(self.table_range(&subject.table, "excluded", "excluded"))?;
        let assignments = self.assignments(&conflict.target_list, &subject.table)?;
        let filter = conflict.where_clause.as_ref().map(|node| self.condition(node));
        let mut filter = filter.transpose()?.unwrap_or_else(|| "1".to_owned());
        let fresh = tracks.then(|| format!("pg_untouched({})", subject.identity(&subject.alias)));
        let own = self.row_label(&subject.table)?.map(|label| label.require_own(&subject.alias));
        for test in fresh.into_iter().chain(own) {
            filter = format!("CASE WHEN {test} THEN {filter} END");
        }
        Ok(format!(" ON CONFLICT {arbiter} DO UPDATE SET {assignments} WHERE {filter}"))
    }

    /// Written exactly as CREATE INDEX writes it, since SQLite matches the two by their form.
    fn arbiter(&mut self, infer: &InferClause, subject: &Subject) -> Result<String> {
        let table = &subject.table;
        if infer.conname.is_empty() {
            return self.index_definition(table, &infer.index_elems, &infer.where_clause, true);
        }
        let name = infer.conname.to_ascii_lowercase();
        let columns = match table
            .indexes
            .iter()
            .find(|index| index.constraint && index.name == name)
        {
            Some(index) => &index.columns,
            None if table.key_name.as_ref() == Some(&name) => &table.primary_key,
            None => {
                fail!("42704", "constraint \"{name}\" for table \"{}\" does not exist", table.name)
            }
        };
        Ok(format!("({})", list(columns.iter().map(|name| quote_name(name)))))
    }
}

//! What a label may do at a site, in the terms that an adapter understands.

use std::sync::Arc;

use tiergate_adapters::{Exception, Grant, Reach};
use tiergate_config::{Config, LabelId, SiteId, TableEntry};

pub fn grant(config: &Arc<Config>, site: SiteId, label: LabelId) -> Grant {
    let (for_reach, for_exception) = (config.clone(), config.clone());
    Grant {
        label: config.labels.name(label).to_owned(),
        reach: Arc::new(move |schema, name| {
            let table = for_reach.site(site).table(schema, name);
            table.map_or(Reach::None, |table| table_reach(&for_reach, label, table))
        }),
        exception: Arc::new(move |schema, name| {
            exception(&for_exception, label, for_exception.site(site).table(schema, name)?)
        }),
    }
}

fn reach(config: &Config, session: LabelId, data: LabelId) -> Reach {
    match (session == data, config.labels.dominates(session, data)) {
        (true, _) => Reach::Write,
        (false, true) => Reach::Read,
        (false, false) => Reach::None,
    }
}

fn table_reach(config: &Config, session: LabelId, table: &TableEntry) -> Reach {
    match reach(config, session, table.label) {
        Reach::Read if table.row_label.is_some() => Reach::Write,
        other => other,
    }
}

fn exception(config: &Arc<Config>, session: LabelId, table: &TableEntry) -> Option<Exception> {
    let (labels, floor) = (&config.labels, table.label);
    if !labels.dominates(session, floor) {
        return (table.append_up && labels.dominates(floor, session))
            .then_some(Exception::AppendUp);
    }
    let Some(column) = table.row_label.clone() else {
        return table.declassifies.then_some(Exception::Declassifies);
    };
    let config = config.clone();
    let row_reach = move |text: &str| match config.labels.find(text) {
        Ok(row) if config.labels.dominates(row, floor) => reach(&config, session, row),
        _ => Reach::None,
    };
    Some(Exception::Rows { column, reach: Arc::new(row_reach) })
}

//! Takes changes into the copies, inside one of the site's transactions, in bounded memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;
use tiergate_adapters::catalog::{Name, Relation};
use tiergate_adapters::feed::{Change, Edit, Row, Shape, Store, shown};
use tiergate_analyse::row_key;
use tiergate_config::{LabelId, Methods};
use tiergate_core::schedule::{Claim, Table, Use};
use tiergate_feeds::{FeedId, Net, Origin};

use super::Context;
use super::trouble::{Outcome, Trouble};

/// How many bytes of changes are folded together before the site gets them.
const FOLDED: usize = 1 << 20;

/// A place among the origins, and one among that origin's tables.
type Place = (usize, usize);
type Keys = Option<SmallVec<[u64; 1]>>;

pub struct Changes<'a> {
    context: &'a Context<'a>,
    origins: &'a [Origin],
    pending: BTreeMap<Place, Net>,
    size: usize,
    /// The keys that have changed, unless there are too many to lock one by one.
    touched: BTreeMap<Place, Keys>,
}

/// The label of an origin in this configuration.
pub fn label_of(context: &Context<'_>, origin: &Origin) -> Outcome<LabelId> {
    let unknown = |why| Trouble::stopped(format!("it carries the label {:?}: {why}", origin.label));
    context.proxy.config.labels.find(&origin.label).map_err(unknown)
}

/// A table's name as the site's catalog has it.
pub fn local_name(context: &Context<'_>, name: &Name) -> Name {
    let mut name = name.clone();
    if context.proxy.config.site(context.shared.config.site).location.is_sqlite() {
        name.name.make_ascii_lowercase();
    }
    name
}

impl<'a> Changes<'a> {
    pub fn new(context: &'a Context<'a>, origins: &'a [Origin]) -> Self {
        Self { context, origins, pending: BTreeMap::new(), size: 0, touched: BTreeMap::new() }
    }

    pub async fn add(
        &mut self,
        store: &mut dyn Store,
        origin: FeedId,
        bytes: &[u8],
    ) -> Outcome<()> {
        self.fold(origin, bytes).map_err(|trouble| trouble.of_origin(origin))?;
        self.size += bytes.len();
        if self.size >= FOLDED { self.flush(store).await } else { Ok(()) }
    }

    fn fold(&mut self, origin: FeedId, bytes: &[u8]) -> Outcome<()> {
        let unknown = || Trouble::stopped("a change is to a table that the feed does not have");
        let at = self.origins.iter().position(|it| it.feed == origin).ok_or_else(unknown)?;
        for change in Change::decode_all(bytes)? {
            let number = change.table() as usize;
            let table = self.origins[at].tables.get(number).ok_or_else(unknown)?;
            self.pending.entry((at, number)).or_default().add(table, change).map_err(|why| {
                Trouble::stopped(format!("in table {}, {why}", shown(&table.name)))
            })?;
        }
        Ok(())
    }

    pub async fn flush(&mut self, store: &mut dyn Store) -> Outcome<()> {
        let (context, proxy) = (self.context, &self.context.proxy);
        let schema = proxy.sites.schema(context.shared.config.site);
        self.size = 0;
        for (place, net) in std::mem::take(&mut self.pending) {
            let origin = &self.origins[place.0];
            let table = &origin.tables[place.1];
            let name = local_name(context, &table.name);
            let relations = schema.as_ref().map_or(&[][..], |schema| &schema.catalog().relations);
            let relation = relations.iter().find(|relation| relation.name == name);
            for edit in net.finish() {
                let keys = self.touched.entry(place).or_insert_with(|| Some(SmallVec::new()));
                let most = proxy.config.limits.row_locks;
                *keys = keys.take().and_then(|keys| add_keys(keys, relation?, table, &edit, most));
                let edited = store.edit(table, edit).await;
                edited.map_err(|error| Trouble::from(error).of_origin(origin.feed))?;
            }
        }
        Ok(())
    }

    /// What a writer that made the flushed changes would hold.
    pub fn claims(self) -> Outcome<Vec<Claim>> {
        let Self { context, origins, touched, .. } = self;
        let claim = |((origin, table), mut keys): (Place, Keys)| {
            let name = Arc::new(local_name(context, &origins[origin].tables[table].name));
            keys.iter_mut().for_each(|keys| keys.sort_unstable());
            keys.iter_mut().for_each(SmallVec::dedup);
            Ok(Claim {
                table: Table::new(context.shared.config.site, name),
                label: label_of(context, &origins[origin])?,
                usage: Use::Write,
                keys,
                methods: Methods::default(),
            })
        };
        touched.into_iter().map(claim).collect()
    }
}

fn add_keys(
    mut keys: SmallVec<[u64; 1]>,
    relation: &Relation,
    table: &Shape,
    edit: &Edit,
    most: usize,
) -> Keys {
    let Edit { clear, deletes, updates, inserts } = edit;
    if *clear || keys.len() + deletes.len() + updates.len() + inserts.len() > most {
        return None;
    }
    let place = |name: &str| {
        let names = || table.key.iter().map(|&at| &table.columns[at].name);
        let exact = names().position(|it| it == name);
        exact.or_else(|| names().position(|it| it.eq_ignore_ascii_case(name)))
    };
    let hash = |key: &Row| row_key(relation, |name| key.get(place(name)?)?.text());
    for old in deletes.iter().chain(updates.iter().map(|(old, _)| old)) {
        keys.push(hash(old)?);
    }
    let moved = updates.iter().filter(|(old, row)| *old != table.identify(row));
    for row in inserts.iter().chain(moved.map(|(_, row)| row)) {
        keys.push(hash(&table.identify(row))?);
    }
    Some(keys)
}

//! Loads the copies from one snapshot of each feed, in one transaction.

use std::collections::HashSet;
use std::time::Duration;

use tiergate_adapters::feed::{Shape, Store, shown};
use tiergate_config::{LabelId, Subscription};
use tiergate_feeds::{FeedId, Listing, Manifest, Merge, Origin, SnapshotReader};
use tokio::time::Instant;

use super::apply::{Changes, label_of, local_name};
use super::board::State;
use super::locks::Locks;
use super::notes::{self, Copies, Position};
use super::trouble::{Outcome, Trouble};
use super::{Aside, Context, aside, tables};

const REPORT_EVERY: Duration = Duration::from_secs(1);

/// Fails unless each of an origin's tables has that origin's label here too.
pub fn check_labels(context: &Context<'_>, origin: &Origin) -> Outcome<()> {
    let (config, label) = (&context.proxy.config, label_of(context, origin)?);
    let misfit = origin.tables.iter().find_map(|table| tables::misfit(config, label, &table.name));
    misfit.map_or(Ok(()), |why| Err(Trouble::stopped(format!("{why}; correct its entry"))))
}

fn is_sound(table: &Shape) -> bool {
    let columns = table.columns.iter().map(|column| &column.name);
    let mut names = columns.chain([&table.name.schema, &table.name.name]);
    !table.columns.is_empty()
        && table.key.iter().all(|&at| at < table.columns.len())
        && names.all(|name| !name.is_empty() && !name.contains('\0'))
}

/// Fails unless a directory's feed is that of the label that it is subscribed to as.
fn check_publisher(context: &Context<'_>, wanted: &Subscription, name: &str) -> Outcome<()> {
    let (labels, own) = (&context.proxy.config.labels, context.shared.config.label);
    let why = match labels.find(name) {
        Ok(label) if label == wanted.label => return Ok(()),
        Ok(label) if label != own && labels.dominates(own, label) => "another label".to_owned(),
        _ => format!("not below {:?}", labels.name(own)),
    };
    let dir = wanted.dir.display();
    Err(Trouble::stopped(format!("{dir} holds the feed of {name:?}, which is {why}")))
}

fn check_manifest(context: &Context<'_>, publisher: LabelId, manifest: &Manifest) -> Outcome<()> {
    let (labels, mut seen) = (&context.proxy.config.labels, HashSet::new());
    for origin in &manifest.origins {
        let label = label_of(context, origin)?;
        if !labels.dominates(publisher, label) {
            let why = format!("it carries {:?}, which is not below it", origin.label);
            return Err(Trouble::stopped(why));
        }
        if !seen.insert(label) || !origin.tables.iter().all(is_sound) {
            return Err(Trouble::stopped("its snapshot is malformed"));
        }
        check_labels(context, origin)?;
    }
    match labels.ids().find(|&label| labels.dominates(publisher, label) && !seen.contains(&label)) {
        Some(label) => Err(Trouble::stopped(format!(
            "it does not carry {:?}; give every proxy the same order of labels",
            labels.name(label)
        ))),
        None => Ok(()),
    }
}

async fn open(context: &Context<'_>, wanted: &Subscription) -> Outcome<(FeedId, SnapshotReader)> {
    let dir = wanted.dir.clone();
    let found = aside(move || {
        let listing = Listing::of(&dir)?;
        let Some(feed) = listing.newest() else { return Ok(None) };
        Ok(SnapshotReader::newest(&dir, &listing, feed)?.map(|file| (feed, file)))
    });
    let Some((feed, file)) = found.await? else {
        let why = format!("no whole snapshot has arrived in {}", wanted.dir.display());
        return Err(Trouble::waiting(why));
    };
    check_publisher(context, wanted, &file.manifest.label)?;
    check_manifest(context, wanted.label, &file.manifest)?;
    Ok((feed, file))
}

/// Each origin as the snapshot that is furthest on has it, and which snapshot that is.
fn choose(context: &Context<'_>, manifests: &[&Manifest]) -> Outcome<Vec<(Origin, usize)>> {
    let mut chosen: Vec<(Origin, usize)> = Vec::new();
    for (inlet, manifest) in manifests.iter().enumerate() {
        for origin in &manifest.origins {
            let label = label_of(context, origin)?;
            let is_same = |it: &Origin| label_of(context, it).is_ok_and(|other| other == label);
            match chosen.iter_mut().find(|(it, _)| is_same(it) || it.feed == origin.feed) {
                None => chosen.push((origin.clone(), inlet)),
                Some((it, _))
                    if !is_same(it) || (it.feed, &it.tables) != (origin.feed, &origin.tables) =>
                {
                    return Err(Trouble::stopped(format!(
                        "the feeds carry different generations of {:?}; raise feeds.generation at \
                         each label that still has the old one",
                        origin.label
                    )));
                }
                Some(best) if best.0.sequence < origin.sequence => *best = (origin.clone(), inlet),
                Some(_) => {}
            }
        }
    }
    let mut names = HashSet::new();
    let mut all = chosen.iter().flat_map(|(origin, _)| &origin.tables);
    match all.find(|table| !names.insert(local_name(context, &table.name))) {
        Some(twin) => Err(Trouble::stopped(format!("two tables are named {}", shown(&twin.name)))),
        None => Ok(chosen),
    }
}

/// Replaces the `earlier` copies. No session reads any meanwhile, so none is signalled.
pub async fn load(
    context: &Context<'_>,
    store: &mut dyn Store,
    locks: &mut Locks,
    earlier: Option<Copies>,
) -> Outcome<()> {
    let (shared, labels) = (context.shared, &context.proxy.config.labels);
    let (mut feeds, mut files, mut missing) = (Vec::new(), Vec::new(), Vec::new());
    for (inlet, wanted) in shared.config.subscribe.iter().enumerate() {
        match open(context, wanted).await {
            Ok((feed, file)) => {
                feeds.push((labels.name(wanted.label).to_owned(), feed));
                files.push(file);
            }
            Err(trouble) => missing.push(trouble.of_inlet(inlet)),
        }
    }
    if let Some(first) = missing.first() {
        for (inlet, line) in shared.inlets.iter().enumerate() {
            let other = Trouble::waiting("it is loaded together with the other feeds");
            line.report(missing.iter().find(|it| it.inlet == Some(inlet)).unwrap_or(&other));
        }
        return Err(first.clone());
    }
    let manifests: Vec<_> = files.iter().map(|file| &file.manifest).collect();
    let (origins, sources): (Vec<_>, Vec<_>) = choose(context, &manifests)?.into_iter().unzip();
    let counts = |it: &&Manifest| it.origins.iter().map(|it| (it.feed, it.sequence)).collect();
    let position = Position {
        feeds: manifests.iter().map(|manifest| manifest.position).collect(),
        merge: Merge::new(manifests.iter().map(counts).collect()),
    };

    locks.take_file(context).await?;
    store.begin().await?;
    make_copies(context, store, &origins, &earlier.map_or_else(Vec::new, |it| it.origins)).await?;
    let mut changes = Changes::new(context, &origins);
    for (inlet, file) in files.into_iter().enumerate() {
        let (size, file, mut due) = (file.size, Aside::new(file), Instant::now());
        loop {
            let next = file.with(|file| Ok((file.read()?, file.progress()))).await;
            let (rows, done) = next.map_err(|trouble| trouble.of_inlet(inlet))?;
            if due <= Instant::now() || rows.is_none() {
                let share = done.saturating_mul(100) / size.max(1);
                let detail = format!("{share}% of a snapshot of {} kB", size.div_ceil(1024));
                shared.inlets[inlet].say(State::Loading, Some(detail));
                due = Instant::now() + REPORT_EVERY;
            }
            let Some(rows) = rows else { break };
            if origins
                .iter()
                .zip(&sources)
                .any(|(it, from)| (it.feed, *from) == (rows.origin, inlet))
            {
                changes.add(store, rows.origin, &rows.changes).await?;
            }
        }
    }
    changes.flush(store).await?;
    notes::write(store, &Copies { generation: shared.config.generation, feeds, origins }).await?;
    notes::write(store, &position).await?;
    Ok(store.commit().await?)
}

async fn make_copies(
    context: &Context<'_>,
    store: &mut dyn Store,
    origins: &[Origin],
    earlier: &[Origin],
) -> Outcome<()> {
    let names = |origins: &[Origin]| -> HashSet<_> {
        let all = origins.iter().flat_map(|origin| &origin.tables);
        all.map(|table| local_name(context, &table.name)).collect()
    };
    let (wanted, ours) = (names(origins), names(earlier));
    let own = context.shared.config.label;
    for name in ours.difference(&wanted) {
        // One that now has this proxy's label has been taken over.
        if tables::misfit(&context.proxy.config, own, name).is_some() {
            store.drop_copy(name).await?;
        }
    }
    for table in origins.iter().flat_map(|origin| &origin.tables) {
        store.make_copy(table, ours.contains(&local_name(context, &table.name))).await?;
    }
    Ok(())
}

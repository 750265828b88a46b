//! `[feeds]`: the label that this proxy stands for, what it publishes, and what it subscribes to.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::problem::{Report, unknown};
use crate::reader::{Item, Section};
use crate::{Cluster, Crown, LabelId, Labels, Pattern, Problem, SiteConfig, SiteId, units};

const WEEK: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feeds {
    /// The only label at which sessions may write.
    pub label: LabelId,
    /// Holds both the published tables and the copies.
    pub site: SiteId,
    /// Raising it loads the copies again, and starts this label's feed afresh.
    pub generation: u64,
    pub publish: Option<Publish>,
    /// One for each label directly beneath.
    pub subscribe: Vec<Subscription>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publish {
    pub dir: PathBuf,
    /// A pattern stands only for the tables that have the proxy's label.
    pub tables: Vec<Pattern>,
    pub segment_size: u64,
    pub retain_size: u64,
    pub retain_age: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subscription {
    pub label: LabelId,
    pub dir: PathBuf,
}

fn directory(section: &mut Section, folder: &Path) -> Option<PathBuf> {
    section.require("dir", "\"feeds/public\"")?.parse(|text| match text {
        "" => Err("expected the path of a directory".into()),
        _ => Ok(folder.join(text).components().collect()),
    })
}

impl Publish {
    fn read(mut section: Section, site: Option<&SiteConfig>, folder: &Path) -> Option<Self> {
        let dir = directory(&mut section, folder);
        let folds = site.is_some_and(|site| site.location.is_sqlite());
        let tables = section.require("tables", "[\"*\"]").map(|item| {
            let parse = |text: &String| item.place.check(Pattern::parse(text));
            let fold = |pattern: Pattern| if folds { pattern.folded() } else { pattern };
            item.texts().iter().filter_map(parse).map(fold).collect()
        });
        let size = |most| move |item: &Item| item.quantity(|text| units::size(text, most));
        let retain_size = section.get_or("retain_size", 1 << 30, size(1 << 20));
        let default = (retain_size / 4).min(16 << 20);
        let segment_size = section.get_or("segment_size", default, size(1));
        if segment_size > retain_size {
            section.place.child("segment_size").error("must not be more than `retain_size`");
        }
        let retain_age = section.get_or("retain_age", WEEK, |item| item.quantity(units::duration));
        section.finish();
        let (segment_size, retain_size) = (segment_size as u64, retain_size as u64);
        Some(Self { dir: dir?, tables: tables?, segment_size, retain_size, retain_age })
    }
}

impl Subscription {
    fn read(mut section: Section, labels: &mut Labels, folder: &Path) -> Option<Self> {
        let label = section.require("label", "\"public\"").and_then(|it| labels.read_label(&it));
        let dir = directory(&mut section, folder);
        section.finish();
        Some(Self { label: label?, dir: dir? })
    }
}

impl Feeds {
    pub(crate) fn read(
        mut section: Section,
        labels: &mut Labels,
        sites: &[SiteConfig],
        folder: &Path,
    ) -> Option<Self> {
        let label = section.require("label", "\"secret\"").and_then(|it| labels.read_label(&it));
        let names = || sites.iter().map(|site| site.name.as_str());
        let find = |item: Item| {
            item.parse(|name| {
                names().position(|it| it == name).ok_or_else(|| unknown("site", name, names()))
            })
        };
        let site = match sites {
            [_] => section.take("site").map_or(Some(0), find),
            _ => section.require("site", "\"main\"").and_then(find),
        };
        let generation = section.get_or("generation", 1, |item| item.count(1..=1 << 30)) as u64;
        let publish = section.take("publish");
        let publish =
            publish.map(|item| Publish::read(item.section(), site.map(|at| &sites[at]), folder));
        let subscribe = section.take("subscribe").map(Item::list).unwrap_or_default();
        if publish.is_none() && subscribe.is_empty() {
            let cause = "nothing is published or subscribed to; add [feeds.publish] or \
                         [[feeds.subscribe]]";
            section.place.warn(cause);
        }
        let read = |item: Item| Subscription::read(item.section(), labels, folder);
        let subscribe: Vec<_> = subscribe.into_iter().map(read).collect();
        section.finish();
        Some(Self {
            label: label?,
            site: SiteId::from_index(site?),
            generation,
            publish: publish.map_or(Some(None), |read| read.map(Some))?,
            subscribe: subscribe.into_iter().collect::<Option<_>>()?,
        })
    }

    /// Why a table cannot be in the feed of `label`, or be a copy of one that is.
    pub fn misfit(
        site: &SiteConfig,
        labels: &Labels,
        label: LabelId,
        schema: &str,
        name: &str,
    ) -> Option<String> {
        let Some(entry) = site.table(schema, name) else {
            return Some(format!("has no label at site {:?}", site.name));
        };
        if entry.label != label {
            let (has, wanted) = (labels.name(entry.label), labels.name(label));
            return Some(format!("is labelled {has:?} here, not {wanted:?}"));
        }
        (entry.row_label.is_some() || entry.append_up)
            .then(|| "has `row_label` or `append_up`, so it can hold another label's work".into())
    }

    /// Checks what depends on dominance.
    pub(crate) fn seal(
        &mut self,
        labels: &Labels,
        sites: &[SiteConfig],
        cluster: &Cluster,
        report: &Report,
    ) {
        let error =
            |keys: &[&str], cause| report.error(Problem::at(&[&["feeds"], keys].concat(), cause));
        let site = &sites[self.site.index()];
        if let Some(crown) = Crown::smallest(labels) {
            error(&[], crown.explain(labels));
        }
        if cluster.is_shared() {
            let cause = "one proxy must order all of a feed, so its site cannot be shared with \
                         other active proxies; use a standby";
            error(&[], cause.into());
        }
        if !site.serves(self.label) {
            let (name, range) = (&site.name, site.range_text());
            error(&["label"], format!("site {name:?} does not serve it: its range is {range}"));
        }
        let published = self.publish.iter().flat_map(|publish| &publish.tables);
        for table in published.filter(|pattern| pattern.is_exact()) {
            let misfit = Self::misfit(site, labels, self.label, table.schema(), table.name());
            if let Some(why) = misfit {
                let name = table.written();
                error(&["publish", "tables"], format!("{name:?} cannot be published: it {why}"));
            }
        }
        self.subscription_faults(labels).into_iter().for_each(|it| error(&["subscribe"], it));
    }

    fn subscription_faults(&self, labels: &Labels) -> Vec<String> {
        let above = |a, b| a != b && labels.dominates(a, b);
        let between = |low| labels.ids().find(|&mid| above(self.label, mid) && above(mid, low));
        let own = labels.name(self.label);
        let mut faults = Vec::new();
        for (at, Subscription { label, dir }) in self.subscribe.iter().enumerate() {
            let (name, earlier) = (labels.name(*label), &self.subscribe[..at]);
            if !above(self.label, *label) {
                faults.push(format!("{name:?} is not below {own:?}, and data flows only upward"));
            } else if let Some(mid) = between(*label) {
                let mid = labels.name(mid);
                faults.push(format!("{name:?} arrives in the feed of {mid:?}; subscribe to that"));
            } else if earlier.iter().any(|other| other.label == *label) {
                faults.push(format!("{name:?} is listed twice"));
            }
            let published = self.publish.iter().map(|publish| &publish.dir);
            if earlier.iter().map(|other| &other.dir).chain(published).any(|other| other == dir) {
                faults.push(format!("the feed of {name:?} needs a directory of its own"));
            }
        }
        for low in labels.ids().filter(|&low| above(self.label, low) && between(low).is_none()) {
            if !self.subscribe.iter().any(|it| it.label == low) {
                faults.push(format!(
                    "{:?} is directly beneath {own:?}, so orders agree only if its feed is \
                     followed; add a [[feeds.subscribe]] for it",
                    labels.name(low)
                ));
            }
        }
        faults
    }
}

//! What the site keeps of the feeds' state, as JSON. The name of its table carries the version.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tiergate_adapters::feed::{Shape, Store};
use tiergate_feeds::{FeedId, Merge, Origin};

use super::trouble::{Outcome, Trouble};

pub trait Note: Serialize + DeserializeOwned + Sync {
    const KEY: &str;
}

/// This label's feed. How far it has come is in its files.
#[derive(Clone, Serialize, Deserialize)]
pub struct Published {
    pub generation: u64,
    pub label: String,
    pub feed: FeedId,
    pub tables: Vec<Shape>,
    pub stamps: Vec<String>,
    /// The feeds of all the labels below, which it passes on.
    pub lower: Vec<FeedId>,
}

/// What was loaded.
#[derive(Serialize, Deserialize)]
pub struct Copies {
    pub generation: u64,
    /// The label and the identity of each feed that is followed.
    pub feeds: Vec<(String, FeedId)>,
    pub origins: Vec<Origin>,
}

/// What has been applied. It commits with the changes, so each is applied exactly once.
#[derive(Clone, Serialize, Deserialize)]
pub struct Position {
    /// In the order of [`Copies::feeds`].
    pub feeds: Vec<u64>,
    pub merge: Merge,
}

impl Note for Published {
    const KEY: &str = "published";
}

impl Note for Copies {
    const KEY: &str = "copies";
}

impl Note for Position {
    const KEY: &str = "position";
}

pub fn parse<N: Note>(text: Option<String>) -> Outcome<Option<N>> {
    text.map(|text| serde_json::from_str(&text)).transpose().map_err(malformed::<N>)
}

pub async fn read<N: Note>(store: &mut dyn Store) -> Outcome<Option<N>> {
    parse(store.note(N::KEY).await?)
}

pub async fn write<N: Note>(store: &mut dyn Store, note: &N) -> Outcome<()> {
    let text = serde_json::to_string(note).map_err(malformed::<N>)?;
    Ok(store.set_note(N::KEY, Some(&text)).await?)
}

fn malformed<N: Note>(cause: serde_json::Error) -> Trouble {
    Trouble::stopped(format!("the site's note {:?} is malformed: {cause}", N::KEY))
}

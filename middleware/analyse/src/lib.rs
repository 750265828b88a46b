//! Finds what a statement touches, and whether a session may.
#![allow(dead_code)]
mod command;
mod keys;
mod plan;
use std::{ops::Range, sync::Arc};
pub use command::{Command, Discard, Modes};
pub use plan::{Access, AccessKind, Plan, SetConfig};
use smallvec::SmallVec;
use tiergate_adapters::{Catalog, SqlError};
use tiergate_config::{Config, LabelId, Methods, RoleId, SiteId};
pub type Script = SmallVec<[Statement; 1]>;
#[derive(Clone, Debug)]
pub struct Statement { pub range: Range<usize>, literals: Vec<Range<u32>>, command: Command }
impl Statement { pub fn command(&self) -> &Command { &self.command } pub fn footprint_bytes(&self) -> usize { 0 } }
pub struct Analyser;
impl Analyser {
    pub fn new(_: usize) -> Self { Self }
    pub fn parse(&self, _: &str) -> Result<Script, SqlError> { Err(SqlError::refused("no analysis")) }
    pub fn plan(&self, _: &Statement, _: &Scope) -> Result<Arc<Plan>, SqlError> { Err(SqlError::refused("no analysis")) }
}
pub struct Schema(Catalog);
impl Schema { pub fn new(c: Catalog) -> Self { Self(c) } pub fn catalog(&self) -> &Catalog { &self.0 } }
pub struct UsableTable { pub site: SiteId, pub name: String, pub label: LabelId, pub methods: Methods }
pub struct Scope;
impl Scope {
    pub fn new(_: Arc<Config>, _: LabelId, _: &[RoleId], _: SiteId, _: Option<&str>, _: Vec<Option<Arc<Schema>>>) -> Self { Self }
    pub fn usable_tables(&self) -> Vec<UsableTable> { Vec::new() }
}

//! Postgres's system catalogs, worked out from the file's definitions.
//!
//! Nothing here reads a table's rows, and reserved tables are left out. The translator writes the
//! result into a statement as constants, so a catalog query opens nothing in the file.

mod definition;
mod model;
pub mod names;
mod relations;
mod tokens;

pub use self::model::{Model, Part};
pub use self::relations::{CATALOGS, Catalog, NAMESPACES, ROLES};

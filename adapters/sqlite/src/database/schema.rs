//! The file's tables, views and indexes, read from SQLite. Every `name` is in lower case.
//!
//! What SQLite's schema cannot say is kept as marks in the text of each definition.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use tiergate_adapters::catalog::{ForeignKey, KeyAction, Name, RelationKind};

use super::declared::{self, Storage};
use super::outbox::PUBLISHED;
use super::{Database, definition, program};
use crate::error::{Result, error};
use crate::value::stored::quote_name;
use crate::value::{Kind, Type};

/// In a unique index that stands for a primary key added later.
pub const PRIMARY_MARK: &str = "/*pg primary*/";
/// In a unique index that stands for a constraint, and after the name of a table's primary key.
pub const KEY_MARK: &str = "/*pg key*/";
/// On a serial key that is GENERATED ALWAYS.
pub const ALWAYS_MARK: &str = "/*pg always*/";
/// Starts the list of a view's column types, which ends with the comment.
pub const TYPES_MARK: &str = "/*pg types ";

#[derive(Default)]
pub struct Schema {
    /// Tables and views, other than reserved ones.
    pub tables: BTreeMap<String, Rc<Table>>,
    /// The table that each b-tree belongs to, by root page.
    pub pages: HashMap<i64, String>,
    /// The tables whose changes go to the outbox, in the order that numbers them.
    pub published: Vec<String>,
}

#[derive(Default)]
pub struct Table {
    pub name: String,
    pub kind: RelationKind,
    pub sql: String,
    pub columns: Vec<Rc<Column>>,
    pub primary_key: Vec<String>,
    /// The name of a primary key that is part of the table's definition.
    pub key_name: Option<String>,
    /// In a table WITHOUT ROWID, the place and collation of each column of the key.
    pub stored_key: Vec<(usize, String)>,
    pub indexes: Vec<Index>,
    pub foreign_keys: Vec<ForeignKey>,
    /// The definitions of its triggers.
    pub triggers: Vec<String>,
}

pub struct Column {
    pub name: String,
    /// The name that `*` gives it.
    pub shown: String,
    /// `table.column`, for messages.
    pub label: String,
    pub of: Type,
    pub storage: Storage,
    pub collation: Option<String>,
    pub not_null: bool,
    /// In SQLite's grammar.
    pub default: Option<String>,
    pub generated: bool,
    /// Whether it is the row id, which SQLite fills in.
    pub serial: bool,
    pub indexed: bool,
}

#[derive(Clone, Default)]
pub struct Index {
    pub name: String,
    /// Empty if it is automatic.
    pub sql: String,
    /// Whether it stands for a PRIMARY KEY or UNIQUE constraint.
    pub constraint: bool,
    pub partial: bool,
    pub unique: bool,
    pub primary: bool,
    /// Whether it comes from the table's definition, and so has no name of its own in SQLite.
    pub automatic: bool,
    /// An expression has an empty name.
    pub columns: Vec<String>,
    pub collated: bool,
}

pub fn is_reserved(name: &str) -> bool {
    ["sqlite_", "tiergate_", "pragma_"].iter().any(|prefix| name.starts_with(prefix))
}

pub fn public(name: &str) -> Name {
    Name { schema: "public".to_owned(), name: name.to_owned() }
}

impl Index {
    /// Whether a foreign key to `columns` can rest on it.
    pub fn is_key(&self, columns: &[String]) -> bool {
        self.unique
            && !self.partial
            && self.columns.len() == columns.len()
            && self.columns.iter().all(|name| columns.contains(name))
    }
}

impl Table {
    pub fn column(&self, name: &str) -> Result<&Rc<Column>> {
        let found = self.columns.iter().find(|column| column.name.eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            error!("42703", "column \"{name}\" of relation \"{}\" does not exist", self.name)
        })
    }
}

impl Schema {
    pub(super) fn load(database: &Database) -> Result<Self> {
        let lower = |row: &program::Program, index| row.text(index).to_ascii_lowercase();
        let entries = database
            .rows("SELECT type, name, tbl_name, rootpage, sql FROM sqlite_schema", |row| {
                (row.text(0), lower(row, 1), lower(row, 2), row.integer(3), row.text(4))
            })?;
        let mut schema = Self::default();
        let mut definitions = HashMap::new();
        let mut triggers = HashMap::<_, Vec<_>>::new();
        for (kind, name, table, page, sql) in entries {
            if kind == "trigger" {
                triggers.entry(table).or_default().push(sql);
            } else {
                schema.pages.insert(page, table);
                definitions.insert(name, sql);
            }
        }
        if definitions.contains_key(PUBLISHED) {
            let names = format!("SELECT name FROM {PUBLISHED} ORDER BY rowid");
            schema.published = database.rows(&names, |row| row.text(0))?;
        }
        let mut tables = BTreeMap::new();
        for (name, kind) in
            database.rows("PRAGMA main.table_list", |row| (lower(row, 1), row.text(2)))?
        {
            let kind = match kind.as_str() {
                _ if is_reserved(&name) => continue,
                "table" => RelationKind::Table,
                "view" => RelationKind::View,
                _ => RelationKind::Opaque,
            };
            let sql = definitions.get(&name).cloned().unwrap_or_default();
            let triggers = triggers.remove(&name).unwrap_or_default();
            let mut table = Table { name: name.clone(), kind, sql, triggers, ..Table::default() };
            table.load_indexes(database, &definitions)?;
            table.load_foreign_keys(database)?;
            // A broken view, or a virtual table whose module is missing, fails only when used.
            match table.load_columns(database) {
                Err(error) if kind == RelationKind::Table || error.state.as_str() != "0A000" => {
                    return Err(error);
                }
                _ => table.name_key(),
            }
            tables.insert(name, table);
        }
        let keys: HashMap<_, _> =
            tables.iter().map(|(name, table)| (name.clone(), table.primary_key.clone())).collect();
        for (name, mut table) in tables {
            for key in table
                .foreign_keys
                .iter_mut()
                .filter(|key| key.target_columns.iter().all(String::is_empty))
            {
                key.target_columns = keys.get(&key.target.name).cloned().unwrap_or_default();
            }
            schema.tables.insert(name, Rc::new(table));
        }
        Ok(schema)
    }

    /// The table that has an index of this name, and the index.
    pub fn index(&self, name: &str) -> Option<(&Rc<Table>, &Index)> {
        self.tables
            .values()
            .find_map(|table| Some((table, table.indexes.iter().find(|index| index.name == name)?)))
    }

    pub fn has_name(&self, name: &str) -> bool {
        self.tables.contains_key(name)
            || self.index(name).is_some()
            || self.tables.values().any(|table| table.key_name.as_deref() == Some(name))
    }

    /// The other tables that have a foreign key to `name`.
    pub fn referrers(&self, name: &str) -> impl Iterator<Item = &Rc<Table>> {
        let refers = move |table: &&Rc<Table>| {
            table.name != name && table.foreign_keys.iter().any(|key| key.target.name == name)
        };
        self.tables.values().filter(refers)
    }
}

impl Table {
    fn load_indexes(
        &mut self,
        database: &Database,
        definitions: &HashMap<String, String>,
    ) -> Result<()> {
        let key = database
            .rows(&format!("PRAGMA index_xinfo({})", quote_name(&self.name)), |row| {
                (row.integer(5) != 0).then(|| (row.integer(1) as usize, row.text(4)))
            })?;
        self.stored_key = key.into_iter().flatten().collect();
        let list = format!("PRAGMA index_list({})", quote_name(&self.name));
        for (name, unique, origin, partial) in database.rows(&list, |row| {
            (
                row.text(1).to_ascii_lowercase(),
                row.integer(2) != 0,
                row.text(3),
                row.integer(4) != 0,
            )
        })? {
            let mut parts =
                database.rows(&format!("PRAGMA index_xinfo({})", quote_name(&name)), |row| {
                    (
                        row.text(2).to_ascii_lowercase(),
                        !row.text(4).eq_ignore_ascii_case("binary"),
                        row.integer(5) != 0,
                    )
                })?;
            parts.retain(|(_, _, key)| *key);
            let collated = parts.iter().any(|(_, collated, _)| *collated);
            let columns: Vec<_> = parts.into_iter().map(|(name, ..)| name).collect();
            let sql = definitions.get(&name).cloned().unwrap_or_default();
            let marked = |mark| unique && sql.ends_with(&format!("{mark})"));
            let primary = origin == "pk" || marked(PRIMARY_MARK);
            let constraint = origin != "c" || primary || marked(KEY_MARK);
            let name = match origin.as_str() {
                "pk" => format!("{}_pkey", self.name),
                "u" => format!("{}_{}_key", self.name, columns.join("_")),
                _ => name,
            };
            if primary {
                self.primary_key.clone_from(&columns);
            }
            self.indexes.push(Index {
                name,
                sql,
                constraint,
                partial,
                unique,
                primary,
                automatic: origin != "c",
                columns,
                collated,
            });
        }
        Ok(())
    }

    /// Another program's name for a key need not be unique in the file, so it is not used.
    fn name_key(&mut self) {
        let index = self.indexes.iter().position(|index| index.primary && index.automatic);
        if index.is_none() && !self.columns.iter().any(|column| column.serial) {
            return;
        }
        let clauses = self.sql.contains(KEY_MARK).then(|| definition::clauses(self)).flatten();
        let key = clauses.into_iter().flatten().find(|clause| clause.kind == "primary");
        let name = key.map_or_else(|| format!("{}_pkey", self.name), |key| key.name);
        if let Some(index) = index {
            self.indexes[index].name.clone_from(&name);
        }
        self.key_name = Some(name);
    }

    fn load_foreign_keys(&mut self, database: &Database) -> Result<()> {
        let action = |word: String| match word.as_str() {
            "CASCADE" => KeyAction::Cascade,
            "SET NULL" | "SET DEFAULT" => KeyAction::Set,
            _ => KeyAction::Check,
        };
        let mut keys = BTreeMap::<i64, ForeignKey>::new();
        database.rows(&format!("PRAGMA foreign_key_list({})", quote_name(&self.name)), |row| {
            let key = keys.entry(row.integer(0)).or_default();
            key.target = public(&row.text(2).to_ascii_lowercase());
            key.columns.push(row.text(3).to_ascii_lowercase());
            key.target_columns.push(row.text(4).to_ascii_lowercase());
            (key.on_update, key.on_delete) = (action(row.text(5)), action(row.text(6)));
        })?;
        self.foreign_keys = keys.into_values().collect();
        Ok(())
    }

    fn load_columns(&mut self, database: &Database) -> Result<()> {
        let view_types =
            self.sql.split_once(TYPES_MARK).filter(|_| self.kind == RelationKind::View);
        let view_types =
            view_types.and_then(|(_, rest)| rest.split_once("*/")).map_or("", |(list, _)| list);
        let mut view_types = view_types.split_whitespace();
        let marked =
            |kind: &Kind| self.sql.contains(&format!("CONSTRAINT pg_serial_{} CHECK", kind.name()));
        let serial_kind = [Kind::Int2, Kind::Int4, Kind::Int8].into_iter().find(marked);
        let keyed_by_index = self.indexes.iter().any(|index| index.primary);
        let foreign_view = self.kind == RelationKind::View && !self.sql.contains(TYPES_MARK);
        // SQLite also says BLOB of a view's column whose source has no type, or several.
        let from_blob = |place| {
            let all = database.compile_own(&format!("SELECT * FROM {}", quote_name(&self.name)));
            all.is_ok_and(|all| all.declared_type(place).to_ascii_uppercase().contains("BLOB"))
        };
        let columns =
            database.rows(&format!("PRAGMA table_xinfo({})", quote_name(&self.name)), |row| {
                let (written, declared) =
                    (row.text(1), view_types.next().map_or_else(|| row.text(2), str::to_owned));
                let name = written.to_ascii_lowercase();
                let serial =
                    row.integer(5) != 0 && !keyed_by_index && self.kind == RelationKind::Table;
                let serial_kind = serial_kind.filter(|_| serial);
                let (of, storage) = match (serial_kind, declared.as_str()) {
                    (Some(kind), _) => (kind.into(), Storage::Normal),
                    (_, "" | "NUM") if foreign_view => (Kind::Text.into(), Storage::Computed),
                    (_, "BLOB") if foreign_view && !from_blob(row.integer(0) as usize) => {
                        (Kind::Text.into(), Storage::Computed)
                    }
                    _ => declared::interpret(&declared),
                };
                // A virtual table's hidden columns are its arguments.
                (row.integer(6) != 1).then(|| Column {
                    label: format!("{}.{name}", self.name),
                    of,
                    storage,
                    collation: program::collation(&database.connection, &self.name, &name),
                    not_null: serial || row.integer(3) != 0,
                    default: Some(row.text(4)).filter(|sql| !sql.is_empty()),
                    generated: row.integer(6) > 1,
                    serial,
                    indexed: serial
                        || self.kind == RelationKind::View
                        || self.indexes.iter().any(|index| index.columns.contains(&name)),
                    shown: if declared::is_ours(&declared) || serial_kind.is_some() {
                        written
                    } else {
                        name.clone()
                    },
                    name,
                })
            })?;
        self.columns = columns.into_iter().flatten().map(Rc::new).collect();
        self.primary_key.extend(
            self.columns.iter().filter(|column| column.serial).map(|column| column.name.clone()),
        );
        Ok(())
    }
}

/// Whether a table's row id was declared here, as a serial key.
pub fn has_serial_mark(sql: &str) -> bool {
    sql.contains("CONSTRAINT pg_serial_")
}

//! Sets capture up: the publication, the slot, and what is known of each table.

use std::time::Duration;

use tiergate_adapters::catalog::Name;
use tiergate_adapters::feed::{Begun, Field, Shape, shown};
use tiergate_adapters::{SqlError, SqlState};

use super::wire::{Wire, array};
use super::{PUBLICATION, SLOT, list, quoted};

/// The tables that hold the rows of table `t`: itself, or its partitions.
pub const LEAVES: &str = "(SELECT relid::oid FROM pg_partition_tree(t.oid) WHERE isleaf \
                          UNION SELECT t.oid WHERE t.relkind = 'r')";

/// The columns of table `$1` that are not generated: name, a built-in type that can hold their
/// values, its modifier, and the place in the primary key. Then the size of that key.
pub const COLUMNS: &str = "
    WITH RECURSIVE typed (attnum, attname, type, modifier) AS (
        SELECT attnum, attname, atttypid, atttypmod FROM pg_attribute
        WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
        UNION ALL SELECT attnum, attname, typbasetype, typtypmod
        FROM typed JOIN pg_type ON oid = type AND typtype = 'd'),
    key AS (SELECT conkey FROM pg_constraint
            WHERE conrelid = $1::regclass AND contype = 'p' AND NOT condeferrable)
    SELECT attname,
        CASE WHEN plain THEN type WHEN typcategory = 'A' AND typdelim = ',' THEN 1009 ELSE 25 END,
        CASE WHEN plain THEN modifier ELSE -1 END,
        coalesce(array_position((TABLE key), attnum), 0), coalesce(cardinality((TABLE key)), 0)
    FROM typed JOIN pg_type ON oid = type AND typtype <> 'd',
        LATERAL (SELECT type < 10000 AND typname !~ '^_?(reg|pg_|aclitem)') kind (plain)
    ORDER BY attnum";

pub async fn describe(wire: &mut Wire, name: &Name) -> Result<Shape, SqlError> {
    let (mut columns, mut key, mut key_size) = (Vec::new(), Vec::new(), 0);
    for (at, row) in wire.rows(COLUMNS, &[&quoted(name)]).await?.iter().enumerate() {
        columns.push(Field { name: row.get(0)?, type_oid: row.get(1)?, modifier: row.get(2)? });
        key.extend(Some((row.get::<usize>(3)?, at)).filter(|(place, _)| *place > 0));
        key_size = row.get(4)?;
    }
    key.sort_unstable();
    let whole = key.len() == key_size;
    let key = key.into_iter().filter(|_| whole).map(|(_, at)| at).collect();
    Ok(Shape { name: name.clone(), columns, key })
}

/// Any rewrite of a column, as by `ALTER ... USING`, gives its row in the catalog another `xmin`, and
/// its default another OID. The default is the better sign, since VACUUM FULL and CLUSTER also change
/// the `xmin` of a column that was added with one.
pub async fn stamps(wire: &mut Wire, tables: &[Shape]) -> Result<Vec<String>, SqlError> {
    let sql = format!(
        "SELECT t.oid || ' ' || encode(sha256(convert_to(concat(
            (SELECT xmin FROM pg_publication WHERE pubname = '{PUBLICATION}'), ';',
            (SELECT string_agg(inhrelid || ':' || xmin, ',' ORDER BY inhrelid)
             FROM pg_inherits WHERE inhparent = t.oid), ';',
            (SELECT string_agg(concat_ws(':', c.oid, relreplident,
                (SELECT xmin FROM pg_inherits WHERE inhrelid = c.oid AND c.oid <> t.oid),
                (SELECT oid FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p'),
                (SELECT r.oid FROM pg_publication_rel r JOIN pg_publication p ON p.oid = prpubid
                 WHERE prrelid = c.oid AND pubname = '{PUBLICATION}'),
                (SELECT string_agg(concat_ws('@', attnum, quote_ident(attname), atttypid,
                    atttypmod, attgenerated, coalesce((SELECT 'default ' || d.oid FROM pg_attrdef d
                        WHERE adrelid = c.oid AND adnum = attnum), a.xmin::text),
                    (SELECT string_agg(enumlabel, ',' ORDER BY e.oid) FROM pg_type y
                     JOIN pg_enum e ON enumtypid IN (y.oid, typelem, typbasetype)
                     WHERE y.oid = atttypid AND atttypid >= 10000)), ',' ORDER BY attnum)
                 FROM pg_attribute a WHERE attrelid = c.oid AND attnum > 0)), ';' ORDER BY c.oid)
             FROM {LEAVES} leaves (id) JOIN pg_class c ON c.oid = id)), 'UTF8')), 'hex')
         FROM unnest($1::text[]) WITH ORDINALITY wanted (name, place)
         LEFT JOIN pg_class t ON t.oid = to_regclass(name) ORDER BY place"
    );
    let names: Vec<_> = tables.iter().map(|table| quoted(&table.name)).collect();
    let rows = wire.rows(&sql, &[&array(names.iter().map(|name| Some(&**name)))]).await?;
    rows.iter().map(|row| row.get(0)).collect()
}

pub async fn obstacles(
    wire: &mut Wire,
    tables: &[Name],
    relays: bool,
) -> Result<Vec<String>, SqlError> {
    let server = format!(
        "SELECT current_setting('wal_level') = 'logical', rolsuper OR rolreplication,
            has_database_privilege(current_database(), 'CREATE'),
            current_setting('server_version_num')::int >= 140000 OR NOT $1,
            current_setting('max_replication_slots')::int - 2 >= (SELECT count(*)
                FROM pg_replication_slots WHERE slot_name <> {SLOT} AND NOT temporary),
            current_setting('max_wal_senders')::int >= 2,
            strpos(current_setting('synchronous_standby_names'), '*') = 0
         FROM pg_roles WHERE rolname = current_user"
    );
    let remedies = [
        "its server does not log rows; set wal_level = logical, and restart the server",
        "its login may not read the server's log; give that role REPLICATION",
        "its login may not create a publication; grant it CREATE on the database",
        "passing lower feeds on needs Postgres 14 or later",
        "its server lacks two free replication slots; raise max_replication_slots",
        "its server allows too few replication connections; raise max_wal_senders",
        "its server would count the publisher as a synchronous standby; name the standbys in \
         synchronous_standby_names, with no *",
    ];
    let facts = wire.one(&server, &[&relays.to_string()]).await?;
    let failed = remedies.iter().enumerate().filter(|(at, _)| !facts.flag(*at));
    let mut found: Vec<_> = failed.map(|(_, remedy)| (*remedy).to_owned()).collect();

    let each = format!(
        "SELECT bool_and(pg_has_role(c.relowner, 'USAGE')) IS NOT FALSE,
            bool_and(c.relkind = 'r' AND c.relpersistence = 'p') IS NOT FALSE,
            t.relkind = 'p' OR NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = t.oid),
            NOT row_security_active(t.oid)
         FROM pg_class t LEFT JOIN LATERAL {LEAVES} leaves (id) ON true
         LEFT JOIN pg_class c ON c.oid = id WHERE t.oid = $1::regclass GROUP BY t.oid, t.relkind"
    );
    let faults = [
        "is not owned by the site's login; change its owner",
        "is unlogged or foreign, in whole or in part, so its changes are not in the log",
        "is inherited from, and a copy would lack the children's rows",
        "has row security that binds the site's login, so a snapshot would lack rows",
    ];
    for name in tables {
        let facts = wire.one(&each, &[&quoted(name)]).await?;
        let failed = faults.iter().enumerate().filter(|(at, _)| !facts.flag(*at));
        found.extend(failed.map(|(_, fault)| format!("table {} {fault}", shown(name))));
    }
    Ok(found)
}

/// Ends whichever backend holds the slot, which can only be one that this proxy has lost.
pub async fn free_slot(wire: &mut Wire) -> Result<(), SqlError> {
    let end = format!(
        "SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots
         WHERE slot_name = {SLOT} AND active"
    );
    for _ in 0..500 {
        if wire.script(&end).await?.is_empty() {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Err(SqlError::new(SqlState::LOCK_NOT_AVAILABLE, "the feed's replication slot is in use"))
}

pub async fn end(wire: &mut Wire) -> Result<(), SqlError> {
    free_slot(wire).await?;
    let drop = format!(
        "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots
         WHERE slot_name = {SLOT}; DROP PUBLICATION IF EXISTS {PUBLICATION}"
    );
    wire.script(&drop).await.map(|_| ())
}

pub async fn begin(wire: &mut Wire, names: &[Name]) -> Result<Begun, SqlError> {
    end(wire).await?;
    wire.script("BEGIN").await?;
    let (mut tables, mut leaves) = (Vec::new(), Vec::new());
    let sql = format!(
        "SELECT c.oid::regclass, c.relreplident FROM pg_class t, LATERAL {LEAVES} leaves (id)
         JOIN pg_class c ON c.oid = id WHERE t.oid = $1::regclass"
    );
    for name in names {
        // Its definition now stays still until it has been stamped.
        wire.script(&format!("LOCK {} IN SHARE UPDATE EXCLUSIVE MODE", quoted(name))).await?;
        let table = describe(wire, name).await?;
        for row in wire.rows(&sql, &[&quoted(name)]).await? {
            let (leaf, identity): (String, char) = (row.get(0)?, row.get(1)?);
            if identity != 'f' && (identity != 'd' || table.key.is_empty()) {
                wire.script(&format!("ALTER TABLE ONLY {leaf} REPLICA IDENTITY FULL")).await?;
            }
            leaves.push(format!("ONLY {leaf}"));
        }
        tables.push(table);
    }
    let members =
        if leaves.is_empty() { String::new() } else { format!("FOR TABLE {}", list(leaves)) };
    wire.script(&format!("CREATE PUBLICATION {PUBLICATION} {members}")).await?;
    let stamps = stamps(wire, &tables).await?;
    wire.script("COMMIT").await?;
    let create = format!("SELECT lsn FROM pg_create_logical_replication_slot({SLOT}, 'pgoutput')");
    let cursor = wire.one(&create, &[]).await?.cursor(0)?;
    Ok(Begun { tables, stamps, cursor })
}

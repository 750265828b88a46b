//! The tour. A chapter is one function, listed in [`tour`], that opens its own connections.

use anyhow::Result;
use tokio_postgres::error::SqlState;

use super::guide::Guide;

/// For `--serve`: a comment, a user, and the rest of a psql command line.
pub const SUGGESTIONS: [(&str, &str, &str); 4] = [
    ("ana may read the patients", "ana", " -c 'SELECT * FROM patients'"),
    ("ben is refused", "ben", " -c 'SELECT * FROM patients'"),
    ("what ben may use", "ben", " -c 'SHOW tiergate.tables'"),
    ("a prompt, as ana", "ana", ""),
];

const CAST: &str = "
Labels   public < internal < secret
Tables   wards (public), invoices, rota and deliveries (internal), patients (secret)
Sites    hospital, ledger, stores and records: four SQLite files
Users    ana, a doctor cleared for secret
         ben, cy and dee, clerks, and eva, their manager, all cleared for internal";

pub async fn tour(guide: &mut Guide) -> Result<()> {
    guide.say(CAST)?;
    read_down(guide).await?;
    read_up(guide).await?;
    write_down(guide).await?;
    missing_right(guide).await?;
    raise_the_label(guide).await?;
    two_sites(guide).await?;
    significant_first(guide).await?;
    commit_across_sites(guide).await?;
    replay(guide).await
}

async fn read_down(guide: &mut Guide) -> Result<()> {
    guide.chapter("Read down", "ben's session is internal, so it can read a public table.")?;
    let ben = guide.connect("ben", None).await?;
    ben.reads("SELECT name, beds FROM wards ORDER BY id", &["Cardiology | 12", "Maternity | 8"])
        .await
}

async fn read_up(guide: &mut Guide) -> Result<()> {
    guide.chapter("No read up", "His role may select from patients, but his label is too low.")?;
    let ben = guide.connect("ben", None).await?;
    ben.is_refused("SELECT diagnosis FROM patients", &["patients", "secret", "internal"]).await
}

async fn write_down(guide: &mut Guide) -> Result<()> {
    let story = "ana's session is secret, so what it knows cannot go into a public table.";
    guide.chapter("No write down", story)?;
    let ana = guide.connect("ana", None).await?;
    let leak = "UPDATE wards SET name = 'Twins here' WHERE id = 2";
    ana.is_refused(leak, &["wards", "public", "secret"]).await?;
    ana.reads("SELECT name FROM wards WHERE id = 2", &["Maternity"]).await
}

async fn missing_right(guide: &mut Guide) -> Result<()> {
    let story = "ben writes at his own label, but a clerk may only add invoices.";
    guide.chapter("A label is not enough", story)?;
    let ben = guide.connect("ben", None).await?;
    ben.changes("INSERT INTO invoices VALUES (3, 'Gloves', 75)", 1).await?;
    ben.is_refused("DELETE FROM invoices WHERE id = 3", &["invoices", "delete"]).await
}

async fn raise_the_label(guide: &mut Guide) -> Result<()> {
    let story = "ana connects at public to write there, then rises. A session never goes back.";
    guide.chapter("Raise the label", story)?;
    let ana = guide.connect("ana", Some("public")).await?;
    ana.changes("UPDATE wards SET beds = 14 WHERE id = 1", 1).await?;
    ana.reads("SET tiergate.label = 'secret'", &[]).await?;
    ana.reads("SELECT diagnosis FROM patients WHERE id = 1", &["arrhythmia"]).await?;
    let refused = SqlState::INVALID_AUTHORIZATION_SPECIFICATION;
    ana.fails("SET tiergate.label = 'public'", &refused, &["secret"]).await
}

async fn two_sites(guide: &mut Guide) -> Result<()> {
    let story = "Each statement goes to the database that has its tables.";
    guide.chapter("Two sites, one connection", story)?;
    let ana = guide.connect("ana", None).await?;
    ana.reads("SELECT ward FROM patients WHERE diagnosis = 'twins'", &["2"]).await?;
    ana.reads("SELECT name FROM wards WHERE id = 2", &["Maternity"]).await
}

async fn significant_first(guide: &mut Guide) -> Result<()> {
    let story = "ben holds a row, and two clerks queue for it. Their manager arrives last.";
    guide.chapter("Significant work goes first", story)?;
    let sign = |user| format!("UPDATE rota SET names = names || ' {user}' WHERE id = 1");
    let (ben, admin) = (guide.connect("ben", None).await?, guide.connect("eva", None).await?);
    let mut arrivals = Vec::new();
    for user in ["cy", "dee", "eva"] {
        arrivals.push((guide.connect(user, None).await?, sign(user)));
    }
    ben.changes("BEGIN; UPDATE rota SET names = 'ben' WHERE id = 1", 1).await?;
    let mut queue = Vec::new();
    for (visitor, sql) in arrivals {
        queue.push(visitor.queues(sql, &admin).await?);
    }
    ben.reads("COMMIT", &[]).await?;
    for waiter in queue {
        waiter.await??;
    }
    ben.reads("SELECT names FROM rota", &["ben eva cy dee"]).await?;
    guide.say("   eva went ahead of the clerks, who kept their own order.")
}

async fn commit_across_sites(guide: &mut Guide) -> Result<()> {
    let story = "An invoice and its delivery are in different files. Both commit, or neither.";
    guide.chapter("One commit, two sites", story)?;
    let ben = guide.connect("ben", None).await?;
    ben.changes("BEGIN; INSERT INTO invoices VALUES (4, 'Masks', 90)", 1).await?;
    ben.changes("INSERT INTO deliveries VALUES (4, 1)", 1).await?;
    ben.reads("COMMIT", &[]).await?;
    guide.say("   There is no shelf 9, which the second site finds out only at COMMIT.")?;
    ben.changes("BEGIN; INSERT INTO invoices VALUES (5, 'Soap', 30)", 1).await?;
    ben.changes("INSERT INTO deliveries VALUES (5, 9)", 1).await?;
    ben.fails("COMMIT", &SqlState::FOREIGN_KEY_VIOLATION, &["foreign key"]).await?;
    ben.reads("SELECT id, item FROM invoices WHERE id > 3", &["4 | Masks"]).await?;
    ben.reads("SELECT invoice, shelf FROM deliveries", &["4 | 1"]).await
}

async fn replay(guide: &mut Guide) -> Result<()> {
    let story = "A public write never waits for a secret reader. Under SEP, the reader fails.";
    guide.chapter("A replay saves a transaction", story)?;
    let secret = guide.connect("ana", None).await?.shown_as("ana at secret");
    let public = guide.connect("ana", Some("public")).await?.shown_as("ana at public");
    let admit = async |protocol: &str| {
        secret.reads(&format!("BEGIN; SET LOCAL tiergate.commit = '{protocol}'"), &[]).await?;
        secret.reads("SELECT name FROM wards WHERE id = 1", &["Cardiology"]).await?;
        secret.changes("INSERT INTO patients VALUES (3, 1, 'angina')", 1).await?;
        public.changes("UPDATE wards SET beds = beds + 1 WHERE id = 1", 1).await
    };
    admit("sep").await?;
    secret.fails("COMMIT", &SqlState::T_R_SERIALIZATION_FAILURE, &["wards"]).await?;
    guide.say(
        "   ASEP, the default, reads the ward again. What ana saw still holds, so it commits.",
    )?;
    admit("asep").await?;
    secret.reads("COMMIT", &[]).await?;
    secret.reads("SHOW tiergate.last_commit", &["asep | 2 | 1 | 2 | 1 | 12 | t"]).await?;
    guide.say(
        "   That is 2 sites, 1 read down, 2 rounds, 1 rollback, 12 messages, and serializable.",
    )
}

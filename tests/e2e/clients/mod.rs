//! Real clients, which change only their connection string. Each program in `tests/clients` makes
//! its own assertions, and must also print through the proxy what it prints on Postgres itself.

mod dumps;
mod rust;

use std::path::{Path, PathBuf};
use std::process::Command;

use tiergate_tests::{Config, Database, Kind, Login, PASSWORD, Proxy, run};

use crate::TIERGATE;

/// Where Debian's `libpostgresql-jdbc-java` puts the driver, unless `JDBC_JAR` says otherwise.
const JDBC_JAR: &str = "/usr/share/java/postgresql.jar";

/// What only an administrator can make at a mixed site, since it has no label.
const UNLABELLED: &str = "
    CREATE SCHEMA billing;
    CREATE TYPE mood AS ENUM ('low', 'high');
    CREATE TYPE pair AS (mood mood, size integer);
    CREATE TYPE state AS ENUM ('in', 'out');";

/// A site named `main`, with a pool of two and every table at `low`.
#[derive(Clone, Copy, Debug)]
enum Site {
    Uniform,
    Mixed,
    Sqlite,
}

impl Site {
    async fn serve(self, setup: &str) -> (Database, Proxy) {
        let (kind, range) = match self {
            Self::Uniform => (Kind::Postgres, "min = 'low'\nmax = 'low'"),
            Self::Mixed => (Kind::Postgres, ""),
            Self::Sqlite => (Kind::Sqlite, ""),
        };
        let database = kind.database(setup).await;
        let keys = format!("pool_size = 2\ntables = {{ '*' = 'low' }}\n{range}");
        // JDBC refuses the harness's verifiers, which have too few iterations.
        let user = format!("password = '{PASSWORD}'\nclearance = 'low'\nroles = ['everything']");
        let config = Config::three_levels().section("users.app", &user);
        let proxy = TIERGATE.serve(config.site("main", &database, &keys));
        (database, proxy)
    }
}

fn installed(path: impl AsRef<Path>) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/clients").join(path);
    assert!(path.exists(), "{} is missing: run `make clients`", path.display());
    path
}

/// What `program`, a file name and its arguments, prints when it connects as `login`.
async fn transcript(program: &[&str], login: &Login) -> String {
    let file = installed(program[0]);
    let (mut command, url);
    match file.extension().and_then(|it| it.to_str()) {
        Some("py") => {
            (command, url) = (Command::new(installed(".installed/python/bin/python")), login.url());
        }
        Some("js") => {
            installed("node_modules");
            (command, url) = (Command::new("node"), login.url());
        }
        _ => {
            let Login { port, user, password, database, .. } = login;
            url = format!(
                "jdbc:postgresql://127.0.0.1:{port}/{database}?user={user}&password={password}"
            );
            let jar = std::env::var_os("JDBC_JAR").unwrap_or(JDBC_JAR.into());
            command = Command::new("java");
            command.args(["-ea", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp"]);
            command.arg(installed(jar));
        }
    }
    // The caller's `PG*` variables must not redirect a driver, nor others turn its assertions off.
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.env("LC_ALL", "C.UTF-8").arg(file).arg(url).args(&program[1..]);
    let printed = run(&mut command, "").await.success();
    assert!(printed.ends_with("done\n"), "{printed}");
    printed
}

async fn matches_postgres(program: &[&str], sites: &[Site]) {
    let setup = format!("{UNLABELLED} ALTER ROLE CURRENT_USER PASSWORD '{PASSWORD}'");
    let direct = Kind::Postgres.database(&setup).await;
    let expected = transcript(program, &direct.owner()).await;
    for site in sites {
        eprintln!("On the site {site:?}");
        let setup = if matches!(site, Site::Sqlite) { "" } else { UNLABELLED };
        let (_database, proxy) = site.serve(setup).await;
        assert_eq!(transcript(program, &proxy.login("app", "main")).await, expected);
    }
}

macro_rules! programs {
    ($($name:ident: $program:expr, $($site:ident),+;)+) => {$(
        #[tokio::test]
        async fn $name() {
            matches_postgres(&$program, &[$(Site::$site),+]).await;
        }
    )+};
}

programs! {
    psycopg_features: ["with_psycopg.py", "features"], Mixed;
    asyncpg_features: ["with_asyncpg.py", "features"], Mixed;
    node_features: ["with_node.js", "features"], Mixed;
    jdbc_features: ["WithJdbc.java", "features"], Mixed;
    psycopg_on_postgres_and_sqlite: ["with_psycopg.py", "basics"], Mixed, Sqlite;
    asyncpg_on_postgres_and_sqlite: ["with_asyncpg.py", "basics"], Mixed, Sqlite;
    node_on_postgres_and_sqlite: ["with_node.js", "basics"], Mixed, Sqlite;
    jdbc_on_postgres_and_sqlite: ["WithJdbc.java", "basics"], Mixed, Sqlite;
    sqlalchemy_application: ["library/main.py"], Uniform, Mixed;
    django_application: ["shop/main.py"], Uniform, Mixed;
}

#[tokio::test]
async fn psql_lists_and_describes_tables_on_sqlite() {
    let (_database, proxy) = Site::Sqlite.serve("").await;
    let login = proxy.login("low", "main");
    let direct = Kind::Postgres.database("").await;
    let tables = "CREATE TABLE wards (id integer PRIMARY KEY, name varchar(20) NOT NULL);
                  CREATE TABLE beds (id bigint PRIMARY KEY, ward integer, free boolean)";
    login.connect().await.run(tables).await;
    direct.run(tables).await;

    let listed = login.psql("\\dt\n").await;
    let names: Vec<_> = listed.stdout.lines().filter_map(|row| row.rsplit_once('|')).collect();
    let names: Vec<_> = names.into_iter().map(|(name, _owner)| name).collect();
    assert_eq!(names, ["public|beds|table", "public|wards|table"], "{listed:?}");

    let script = "\\d wards\n\\d beds\n";
    let described = login.psql(script).await;
    assert_eq!(described.stderr, "");
    assert_eq!(described.success(), direct.owner().psql(script).await.success());
}

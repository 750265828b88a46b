//! Seeded sequences of messages. Names come from small sets, so that they meet and collide.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub const CLIENTS: usize = 2;

/// What one client sends before another has the connection.
#[derive(Clone)]
pub struct Visit {
    pub client: usize,
    /// Messages that belong together, and whether the client then waits for the replies.
    pub steps: Vec<(String, bool)>,
}

/// In these, `#` is a small number, `%s` a statement, `%p` a portal, `%c` a cursor and `%v` a savepoint.
const DATA: &[&str] = &[
    "SELECT #",
    "SELECT * FROM items ORDER BY id",
    "SELECT id FROM base WHERE id < # ORDER BY id",
    "SELECT base.name FROM base JOIN items USING (id) ORDER BY id",
    "SELECT 6/(# - id) FROM base WHERE id < 4",
    "SELECT name FROM far ORDER BY id",
    "SELECT current_setting('application_name'), '2020-01-02 03:04Z'::timestamptz",
    "SELECT coalesce(current_setting('app.mark', true), '') FROM far WHERE id = 1",
    "SELECT set_config('app.mark', 'c#', false)",
    "SELECT set_config('application_name', 'l#', true)",
    "INSERT INTO items VALUES (#, 'new')",
    "INSERT INTO items SELECT * FROM base WHERE id < # ON CONFLICT DO NOTHING RETURNING id",
    "INSERT INTO far VALUES (#, 'new')",
    "UPDATE items SET name = 'u#' WHERE id = #",
    "DELETE FROM items WHERE id = # RETURNING name",
];

const WITH_PARAMETER: &[&str] = &[
    "SELECT name FROM base WHERE id <= $1 ORDER BY id",
    "SELECT 6/($1 - id) FROM base WHERE id = 2",
    "INSERT INTO items VALUES ($1, 'bound') RETURNING id",
    "UPDATE items SET name = (SELECT name FROM base WHERE id = 2) WHERE id = $1",
];

const CONTROL: &[&str] = &[
    "BEGIN",
    "BEGIN",
    "BEGIN READ ONLY",
    "COMMIT",
    "COMMIT AND CHAIN",
    "ROLLBACK",
    "SAVEPOINT %v",
    "SAVEPOINT %v",
    "ROLLBACK TO %v",
    "ROLLBACK TO %v",
    "RELEASE %v",
    "SET TRANSACTION READ ONLY",
];

const OTHER: &[&str] = &[
    "",
    "SELEKT",
    "SELECT nothing FROM items",
    "SELECT * FROM nowhere",
    "SET application_name = 'a#'",
    "SET LOCAL application_name = 'l#'",
    "SET TimeZone = 'Etc/GMT+#'",
    "SET LOCAL TimeZone = 'Etc/GMT-#'",
    "SET TimeZone = 'nowhere'",
    "SET app.mark = 'm#'",
    "RESET application_name",
    "RESET ALL",
    "SHOW application_name",
    "SHOW TimeZone",
    "SHOW transaction_read_only",
    "PREPARE %s AS SELECT id FROM base WHERE id < # ORDER BY id",
    "PREPARE %s (int) AS INSERT INTO items VALUES ($1, 'prepared')",
    "EXECUTE %s",
    "EXECUTE %s (#)",
    "DEALLOCATE %s",
    "DEALLOCATE ALL",
    "DECLARE %c CURSOR FOR SELECT id FROM base WHERE id < 6 ORDER BY id",
    "DECLARE %c SCROLL CURSOR WITH HOLD FOR SELECT id FROM base WHERE id < 6 ORDER BY id",
    "FETCH 2 FROM %c",
    "MOVE 1 IN %c",
    "CLOSE %c",
    "CLOSE ALL",
    "COPY (SELECT * FROM items ORDER BY id) TO STDOUT",
    "DISCARD ALL",
    "DISCARD PLANS",
    "DISCARD TEMP",
    "CREATE TEMP TABLE scratch AS SELECT # AS id",
    "SELECT * FROM scratch",
    "DROP TABLE IF EXISTS scratch",
];

const DEFINITIONS: &[&str] = &[
    "CREATE TABLE extra (id integer)",
    "DROP TABLE IF EXISTS extra",
    "INSERT INTO extra VALUES (#)",
    "SELECT count(*) FROM extra",
];

pub struct Generator {
    random: StdRng,
    /// Whether the sessions may change the schema.
    defines: bool,
    /// Words to leave out, and what to send instead.
    swaps: &'static [(&'static str, &'static str)],
}

impl Generator {
    pub fn sequence(seed: u64, defines: bool) -> Vec<Visit> {
        // Postgres cannot prepare a transaction that has used a temporary table or a held cursor.
        let swaps: &[_] = match seed % 2 {
            0 => &[("INSERT INTO far", "INSERT INTO items")],
            _ => &[("CREATE TEMP TABLE scratch AS ", ""), (" WITH HOLD", "")],
        };
        let mut generator = Self { random: StdRng::seed_from_u64(seed), defines, swaps };
        (0..4).map(|_| generator.visit()).collect()
    }

    fn visit(&mut self) -> Visit {
        let mut steps = Vec::new();
        if self.random.random_bool(0.5) {
            steps.push((self.pick(&["Q BEGIN", "Q BEGIN; SAVEPOINT v1"]), true));
        }
        for _ in 0..self.random.random_range(1..8) {
            let step = self.step();
            let failed = self.pick(&["S / Q ROLLBACK TO v1", "S", "S"]);
            steps.push((step, self.random.random_bool(0.5)));
            if self.random.random_bool(0.4) {
                steps.push((failed, self.random.random_bool(0.7)));
            }
        }
        Visit { client: self.random.random_range(0..CLIENTS), steps }
    }

    fn step(&mut self) -> String {
        let (sql, with_parameter) = (self.statement(), self.pick(WITH_PARAMETER));
        let (statement, portal) = (self.pick(&["-", "-", "%s", "any"]), self.pick(&["-", "%p"]));
        // SQL's EXECUTE runs only queries and changes of data, and FETCH only declared cursors.
        let sql = if statement.starts_with('s') { self.pick(DATA) } else { sql };
        let (rows, bind) = (self.pick(&["0", "0", "1", "2"]), self.pick(&["B", "B", "b"]));
        let run = format!("{bind} {portal} {statement}");
        let step = match self.random.random_range(0..20) {
            0..4 => format!("Q {sql}"),
            4 | 5 => format!("Q {sql}; {}; {}", self.statement(), self.statement()),
            6..9 => format!("X {sql}"),
            9 => format!("P {statement} {sql}"),
            10 => format!("P {statement} {sql} / DS {statement} / {run} / E {portal} {rows}"),
            11 => format!("P {statement} {sql} / {run} / DP {portal}"),
            12 => format!(
                "P {statement} {with_parameter} / {run} # / E {portal} {rows} / E {portal} 1"
            ),
            13 => format!("{run} / DP {portal} / E {portal} {rows}"),
            14 => format!("{run} #"),
            // Never the unnamed portal alone: one that a failed Query left can crash Postgres 15.
            15 => format!("E %p {rows}"),
            16 => format!("E %c {rows}"),
            17 => self.pick(&["DS -", "DS %s", "DP %p", "DP %c", "H"]),
            18 => self.pick(&["CS -", "CS %s", "CP -", "CP %p", "CP %c"]),
            _ => {
                // Under names of its own, so that nothing runs it again without data.
                let start = self.pick(&[
                    "Q COPY items FROM STDIN",
                    "CS in / CP in / P in COPY items FROM STDIN / B in in / E in",
                ]);
                let end = self.pick(&["c", "c", "f"]);
                format!("{start} / d #\tcopied / d 1#\tcopied / {end}")
            }
        };
        self.fill(&step)
    }

    fn statement(&mut self) -> String {
        match self.random.random_range(0..20) {
            0 if self.defines => self.pick(DEFINITIONS),
            0..7 => self.pick(DATA),
            7..11 => self.pick(CONTROL),
            _ => self.pick(OTHER),
        }
    }

    fn pick(&mut self, choices: &[&str]) -> String {
        let choice = choices[self.random.random_range(0..choices.len())];
        self.fill(choice)
    }

    fn fill(&mut self, pattern: &str) -> String {
        let mut text =
            self.swaps.iter().fold(pattern.to_owned(), |text, (old, new)| text.replace(old, new));
        for (mark, stem, most) in
            [("#", "", 6), ("%s", "s", 2), ("%p", "p", 2), ("%c", "c", 2), ("%v", "v", 2)]
        {
            while text.contains(mark) {
                let word = format!("{stem}{}", self.random.random_range(1..=most));
                text = text.replacen(mark, &word, 1);
            }
        }
        text
    }
}

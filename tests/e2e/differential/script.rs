//! Protocol messages written as text, so that a failing sequence can be pasted into a test.
//!
//! A *turn* is what a client sends in one write: messages joined by ` / `. Each starts with its
//! tag, and `-` is the unnamed statement or portal.
//!
//! `Q sql`, `P name[:oid,..] sql`, `B portal statement value..`, `b` (the same, for binary
//! results), `E portal [rows]`, `DS name`, `DP name`, `CS name`, `CP name`, `H` (Flush), `S` (Sync),
//! `d row` (CopyData), `c` (CopyDone), `f` (CopyFail), and `X sql` for an unnamed P, B and E.

use tiergate_tests::{Reply, Target, Wire};

/// Queues a turn. Gives the tag of each message, with `D` for both kinds of Describe.
pub fn queue(wire: &mut Wire, turn: &str) -> Vec<u8> {
    let mut tags = Vec::new();
    for message in turn.split(" / ") {
        let (kind, rest) = message.split_once(' ').unwrap_or((message, ""));
        let mut words = rest.split(' ').map(|word| if word == "-" { "" } else { word });
        let mut name = || words.next().expect("a name");
        let target = if kind.ends_with('S') { Target::Statement } else { Target::Portal };
        match kind {
            "Q" => wire.query(rest),
            "X" => wire.extended(rest),
            "P" => {
                let (head, sql) = rest.split_once(' ').unwrap_or((rest, ""));
                let (name, types) = head.split_once(':').unwrap_or((head, ""));
                let types = types.split_terminator(',').map(|oid| oid.parse().unwrap());
                wire.parse(name.trim_start_matches('-'), sql, &types.collect::<Vec<_>>())
            }
            "B" => wire.bind(name(), name(), &words.map(Some).collect::<Vec<_>>()),
            "b" => wire.bind_binary(name(), name(), &words.map(Some).collect::<Vec<_>>()),
            "E" => wire.execute(name(), words.next().map_or(0, |rows| rows.parse().unwrap())),
            "DS" | "DP" => wire.describe(target, name()),
            "CS" | "CP" => wire.close(target, name()),
            "H" => wire.flush(),
            "S" => wire.sync(),
            "d" => wire.copy_data(&format!("{rest}\n")),
            "c" => wire.copy_done(),
            "f" => wire.copy_fail("changed my mind"),
            _ => panic!("no such message: {message}"),
        };
        match kind {
            "X" => tags.extend(b"PBE"),
            "b" => tags.push(b'B'),
            _ => tags.push(kind.as_bytes()[0]),
        }
    }
    tags
}

/// A connection, and as much of the protocol's state as says which replies are due.
pub struct Talker {
    pub wire: Wire,
    /// Whether the server is dropping messages until the next Sync.
    skipping: bool,
}

impl Talker {
    pub fn new(wire: Wire) -> Self {
        Self { wire, skipping: false }
    }

    /// Sends a turn, and adds each reply to `heard`. A COPY's data must be in the same turn.
    pub async fn take_turn(&mut self, turn: &str, heard: &mut Vec<String>) {
        let tags = queue(&mut self.wire, turn);
        if !matches!(tags.last(), Some(b'Q' | b'S' | b'H')) {
            self.wire.flush();
        }
        self.wire.send().await;
        let mut copying = false;
        for tag in tags {
            copying &= !matches!(tag, b'c' | b'f');
            let last = match tag {
                _ if copying => continue,
                b'S' => "Z",
                _ if self.skipping => continue,
                b'Q' => "Z",
                b'P' => "1E",
                b'B' => "2E",
                b'C' => "3E",
                b'D' => "TnE",
                b'E' => "CIsE",
                _ => continue,
            };
            loop {
                let Some(reply) = self.wire.next().await else { return heard.push("end".into()) };
                copying |= reply.tag == 'G';
                heard.push(essence(&reply));
                if last.contains(reply.tag) {
                    self.skipping = reply.tag == 'E';
                    break;
                }
            }
        }
        // Settings that change together are reported in no particular order.
        heard.chunk_by_mut(|a, b| a.starts_with('S') && b.starts_with('S')).for_each(<[_]>::sort);
    }
}

/// All of a reply but the wording of a report, and the ids that differ between databases.
fn essence(reply: &Reply) -> String {
    let detail = match reply.tag {
        'T' => {
            let (mut rest, mut columns) = (&reply.body[2..], Vec::new());
            while let Some(end) = rest.iter().position(|&byte| byte == 0) {
                let (name, field) = (rest[..end].escape_ascii(), &rest[end + 1..end + 19]);
                let of_table = if field[..4] == [0; 4] { "" } else { "." };
                columns.push(format!("{of_table}{name}:{}", numbers(&field[4..])));
                rest = &rest[end + 19..];
            }
            columns.join(" ")
        }
        't' | 'G' | 'H' => numbers(&reply.body),
        'A' => reply.body[4..].escape_ascii().to_string(),
        'D' if !reply.gist().chars().all(|it| it.is_ascii_graphic() || it == ' ') => {
            numbers(&reply.body)
        }
        _ => reply.gist(),
    };
    if detail.is_empty() { reply.tag.into() } else { format!("{}({detail})", reply.tag) }
}

fn numbers(bytes: &[u8]) -> String {
    let pairs =
        bytes.chunks(2).map(|pair| pair.iter().fold(0, |sum, &it| sum << 8 | u16::from(it)));
    pairs.map(|number| number.to_string()).collect::<Vec<_>>().join(",")
}

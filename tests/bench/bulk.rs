//! Streams a COPY in and a large result out, and watches the proxies' memory.

use std::time::Instant;

use bytes::{Buf, BytesMut};
use postgres_protocol::message::frontend::{self, CopyData};
use tiergate_tests::{Login, within};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_postgres::NoTls;

use crate::measure::{MEGABYTE, Work, alternate, peak_megabytes, resident_megabytes, sized};
use crate::peers::{Peers, cluster};
use crate::report::{Report, Target};

/// COPY sends this many messages of about 64 kB, which makes 256 MB.
const COPY_MESSAGES: usize = 4096;
const ROWS_IN_MESSAGE: usize = 655;
/// The result repeats a table of 1,024 rows of 1 kB, so each repeat is a megabyte.
const RESULT_MEGABYTES: usize = 1024;
const LINES: usize = 1024;

pub async fn run(report: &mut Report) {
    compare(report, "COPY in", copy_in).await;
    compare(report, "large result", large_result).await;
}

/// Starts new proxies, so that their peak memory is this work's alone.
async fn compare(report: &mut Report, name: &str, stream: impl AsyncFn(&mut Socket, f64) -> f64) {
    let tables = format!(
        "CREATE UNLOGGED TABLE sink (id integer, line text);
         CREATE TABLE lines AS
             SELECT repeat(md5(id::text), 32) AS line FROM generate_series(1, {LINES}) AS id;
         ANALYZE lines"
    );
    let cluster = cluster(&[]);
    let peers = Peers::new(&cluster, cluster.database(&tables).await).await;
    let routes = [&peers.direct, &peers.pgbouncer, &peers.tiergate];
    let proxies = routes.map(|route| route.proxy);
    let before = proxies.map(|proxy| proxy.map(resident_megabytes));
    let medians = alternate(proxies, async |side, share| {
        peers.database.run("TRUNCATE sink").await;
        let mut socket = Socket::log_in(&routes[side].login).await;
        let start = Instant::now();
        Work::since(start, within(name, stream(&mut socket, share)).await / MEGABYTE)
    })
    .await;
    let added = [0, 1, 2].map(|side| Some(peak_megabytes(proxies[side]?) - before[side]?));

    report.medians(name, "megabyte", ["direct", "PgBouncer", "Tiergate"], &medians);
    report.figures("proxy's added memory, MB", added);
    report.ratio(&format!("{name} / PgBouncer"), medians[2], medians[1], Target::AtLeast(0.9));
    report.judge(&format!("{name}, added MB"), added[2].unwrap(), Target::AtMost(50.0));
}

/// Gives the bytes sent.
async fn copy_in(socket: &mut Socket, share: f64) -> f64 {
    let messages = (sized(COPY_MESSAGES) as f64 * share).ceil() as usize;
    let data: String = (0..ROWS_IN_MESSAGE).map(|id| format!("{id:04}\t{id:094}\n")).collect();
    let mut message = BytesMut::new();
    CopyData::new(data.as_bytes()).unwrap().write(&mut message);
    socket.send(|out| frontend::query("COPY sink FROM STDIN", out).unwrap()).await;
    socket.skip_to(b'G').await;
    for _ in 0..messages {
        socket.stream.write_all(&message).await.unwrap();
    }
    socket.send(frontend::copy_done).await;
    let (_, tag) = socket.skip_to(b'C').await;
    assert_eq!(tag, format!("COPY {}\0", messages * ROWS_IN_MESSAGE));
    socket.skip_to(b'Z').await;
    (messages * data.len()) as f64
}

/// Gives the bytes of the values received.
async fn large_result(socket: &mut Socket, share: f64) -> f64 {
    let repeats = (sized(RESULT_MEGABYTES) as f64 * share).ceil() as usize;
    let sql = format!("SELECT line FROM lines, generate_series(1, {repeats})");
    socket.send(|out| frontend::query(&sql, out).unwrap()).await;
    socket.skip_to(b'T').await;
    assert_eq!(socket.skip_to(b'C').await.0, repeats * LINES, "the rows received");
    socket.skip_to(b'Z').await;
    repeats as f64 * MEGABYTE
}

/// A client that does next to nothing with what it reads. A driver would be slower than either
/// proxy, and so hide the difference between them.
struct Socket {
    stream: TcpStream,
    received: BytesMut,
}

impl Socket {
    async fn log_in(login: &Login) -> Self {
        let mut stream = TcpStream::connect(("127.0.0.1", login.port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        // The driver only borrows the stream, and says no goodbye when it is dropped.
        let driver: tokio_postgres::Config = login.url().parse().unwrap();
        drop(within("a login", driver.connect_raw(&mut stream, NoTls)).await.unwrap());
        Self { stream, received: BytesMut::new() }
    }

    async fn send(&mut self, write: impl FnOnce(&mut BytesMut)) {
        let mut message = BytesMut::new();
        write(&mut message);
        self.stream.write_all(&message).await.unwrap();
    }

    /// Gives the number of messages before the next with this tag, and that one's body.
    async fn skip_to(&mut self, wanted: u8) -> (usize, String) {
        let mut skipped = 0;
        loop {
            while let [tag, a, b, c, d, ..] = self.received[..]
                && let size = 1 + u32::from_be_bytes([a, b, c, d]) as usize
                && let Some(body) = self.received.get(5..size)
            {
                assert_ne!(tag, b'E', "{}", String::from_utf8_lossy(body));
                let found = (tag == wanted).then(|| String::from_utf8_lossy(body).into_owned());
                self.received.advance(size);
                if let Some(body) = found {
                    return (skipped, body);
                }
                skipped += 1;
            }
            self.received.reserve(256 * 1024);
            let count = self.stream.read_buf(&mut self.received).await.unwrap();
            assert!(count > 0, "the connection closed");
        }
    }
}

//! A client that sends any messages at all, and shows exactly what comes back.
//!
//! Its builders only queue a message. Whatever is queued goes out, in one write, at the next read.

use std::fmt;
use std::net::Ipv4Addr;

use bytes::{BufMut, BytesMut};
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::frontend as startup;
use tiergate_adapters::frame::{self, Reader, backend, frontend};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::{Login, Target, within};

pub struct Wire {
    socket: TcpStream,
    port: u16,
    /// What is queued. [`frontend`] can write anything here that has no builder.
    pub out: BytesMut,
    received: BytesMut,
    /// The process id and the secret that a cancel request needs.
    pub key: (i32, i32),
}

impl Wire {
    /// Connects, and sends nothing.
    pub async fn open(port: u16) -> Self {
        let connect = TcpStream::connect((Ipv4Addr::LOCALHOST, port));
        let socket = within("a connection", connect).await.unwrap();
        socket.set_nodelay(true).unwrap();
        Self { socket, port, out: BytesMut::new(), received: BytesMut::new(), key: (0, 0) }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Queues a startup message.
    pub fn startup(&mut self, login: &Login, parameters: &[(&str, &str)]) -> &mut Self {
        let options = Some(("options", login.options.as_str())).filter(|it| !it.1.is_empty());
        let who = [("user", login.user.as_str()), ("database", login.database.as_str())];
        let all = who.into_iter().chain(options).chain(parameters.iter().copied());
        startup::startup_message(all, &mut self.out).unwrap();
        self
    }

    /// Starts up with these extra parameters, and authenticates.
    pub async fn log_in(&mut self, login: &Login, parameters: &[(&str, &str)]) -> Replies {
        self.startup(login, parameters).authenticate(&login.password).await
    }

    /// Answers SCRAM. Returns every reply, up to ReadyForQuery or the end of the connection.
    pub async fn authenticate(&mut self, password: &str) -> Replies {
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        let mut replies = Replies::default();
        while let Some(reply) = self.next().await {
            let mut body = Reader(&reply.body);
            match (reply.tag, body.i32()) {
                ('R', Ok(10)) => {
                    startup::sasl_initial_response(SCRAM_SHA_256, scram.message(), &mut self.out)
                        .unwrap();
                }
                ('R', Ok(11)) => {
                    scram.update(body.0).unwrap();
                    startup::sasl_response(scram.message(), &mut self.out).unwrap();
                }
                ('R', Ok(12)) => scram.finish(body.0).expect("the server knows the password"),
                ('K', Ok(process)) => self.key = (process, body.i32().unwrap()),
                _ => {}
            }
            if replies.0.push_mut(reply).tag == 'Z' {
                break;
            }
        }
        replies
    }

    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.queue(|out| out.put_slice(bytes))
    }

    /// Any tag and body, with the right length.
    pub fn message(&mut self, tag: u8, body: &[u8]) -> &mut Self {
        self.queue(|out| frame::write(out, tag, |out| out.put_slice(body)))
    }

    pub fn query(&mut self, sql: &str) -> &mut Self {
        self.queue(|out| frontend::query(out, sql))
    }

    pub fn parse(&mut self, name: &str, sql: &str, types: &[u32]) -> &mut Self {
        self.queue(|out| frontend::parse(out, name, sql, types))
    }

    /// With parameters and results as text.
    pub fn bind(&mut self, portal: &str, statement: &str, values: &[Option<&str>]) -> &mut Self {
        self.queue(|out| frontend::bind_text(out, portal, statement, values))
    }

    /// With parameters as text, and results in binary.
    pub fn bind_binary(
        &mut self,
        portal: &str,
        statement: &str,
        values: &[Option<&str>],
    ) -> &mut Self {
        let mut text = BytesMut::new();
        frontend::bind_text(&mut text, portal, statement, values);
        // The message ends with its count of result formats, which is zero.
        self.message(b'B', &[&text[frame::HEADER..text.len() - 2], &[0, 1, 0, 1]].concat())
    }

    pub fn describe(&mut self, target: Target, name: &str) -> &mut Self {
        self.queue(|out| frontend::describe(out, target, name))
    }

    pub fn execute(&mut self, portal: &str, max_rows: i32) -> &mut Self {
        self.queue(|out| frontend::execute(out, portal, max_rows))
    }

    pub fn close(&mut self, target: Target, name: &str) -> &mut Self {
        self.queue(|out| frontend::close(out, target, name))
    }

    /// Parse, Bind and Execute, all unnamed.
    pub fn extended(&mut self, sql: &str) -> &mut Self {
        self.parse("", sql, &[]).bind("", "", &[]).execute("", 0)
    }

    pub fn flush(&mut self) -> &mut Self {
        self.queue(frontend::flush)
    }

    pub fn sync(&mut self) -> &mut Self {
        self.queue(frontend::sync)
    }

    pub fn copy_data(&mut self, data: &str) -> &mut Self {
        self.message(b'd', data.as_bytes())
    }

    pub fn copy_done(&mut self) -> &mut Self {
        self.message(b'c', &[])
    }

    pub fn copy_fail(&mut self, reason: &str) -> &mut Self {
        self.queue(|out| frontend::copy_fail(out, reason))
    }

    fn queue(&mut self, write: impl FnOnce(&mut BytesMut)) -> &mut Self {
        write(&mut self.out);
        self
    }

    /// Sends what is queued, reading meanwhile so that a long pipeline cannot jam. A server that
    /// has hung up shows at the next read.
    pub async fn send(&mut self) -> &mut Self {
        let (mut reader, mut writer) = self.socket.split();
        within("the server to take a message", async {
            while !self.out.is_empty() {
                let moved = tokio::select! {
                    biased;
                    sent = writer.write_buf(&mut self.out) => sent,
                    read = reader.read_buf(&mut self.received) => read,
                };
                if !matches!(moved, Ok(1..)) {
                    self.out.clear();
                }
            }
        })
        .await;
        self
    }

    /// Sends what is queued, then closes this direction.
    pub async fn hang_up(&mut self) -> &mut Self {
        self.send().await.socket.shutdown().await.ok();
        self
    }

    /// Reads until `count` bytes are waiting, or gives none if the connection ends first.
    async fn fill(&mut self, count: usize) -> Option<()> {
        self.send().await;
        while self.received.len() < count {
            let read = within("a reply", self.socket.read_buf(&mut self.received)).await;
            read.ok().filter(|&count| count > 0)?;
        }
        Some(())
    }

    /// One bare byte, as answers a request for encryption.
    pub async fn byte(&mut self) -> Option<u8> {
        self.fill(1).await?;
        Some(self.received.split_to(1)[0])
    }

    /// The next message, or none once the connection has ended.
    pub async fn next(&mut self) -> Option<Reply> {
        self.fill(frame::HEADER).await?;
        let (tag, size) = frame::header(&self.received).expect("a valid length")?;
        self.fill(size).await?;
        Some(Reply {
            tag: tag.into(),
            body: self.received.split_to(size)[frame::HEADER..].to_vec(),
        })
    }

    /// The replies up to the first whose tag is in `tags`, or to the end of the connection.
    pub async fn until(&mut self, tags: &str) -> Replies {
        let mut replies = Replies::default();
        while let Some(reply) = self.next().await {
            if tags.contains(replies.0.push_mut(reply).tag) {
                break;
            }
        }
        replies
    }

    /// The replies up to the next ReadyForQuery.
    pub async fn ready(&mut self) -> Replies {
        self.until("Z").await
    }

    /// The replies up to the end of the connection.
    pub async fn rest(&mut self) -> Replies {
        self.until("").await
    }

    /// Sends a cancel request with this session's key, and waits until it has been handled.
    pub async fn cancel(&self) {
        let mut other = Self::open(self.port).await;
        startup::cancel_request(self.key.0, self.key.1, &mut other.out);
        other.rest().await;
    }
}

/// One message from the server.
#[derive(Clone, PartialEq, Eq)]
pub struct Reply {
    pub tag: char,
    pub body: Vec<u8>,
}

impl Reply {
    /// What matters most in it: a row's values, a command's tag, an error's SQLSTATE, the
    /// transaction status, a parameter's `name=value`, or COPY's data. Otherwise nothing.
    pub fn gist(&self) -> String {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match self.tag {
            'D' => {
                let values = backend::read_row(&self.body).unwrap().into_iter();
                values.map(|value| value.map_or("NULL".into(), text)).collect::<Vec<_>>().join("|")
            }
            'E' | 'N' => backend::read_report(&self.body).1.state.as_str().into(),
            'C' | 'S' => {
                text(&self.body).replacen('\0', "=", (self.tag == 'S').into()).replace('\0', "")
            }
            'Z' | 'd' => text(&self.body),
            _ => String::new(),
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.tag {
            'E' | 'N' => write!(out, "{}({})", self.tag, backend::read_report(&self.body).1),
            _ => write!(out, "{}({})", self.tag, self.gist()),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Replies(pub Vec<Reply>);

impl Replies {
    /// Their tags, as in `12DCZ`.
    pub fn tags(&self) -> String {
        self.0.iter().map(|reply| reply.tag).collect()
    }

    /// The gist of each reply with this tag.
    pub fn gists(&self, tag: char) -> Vec<String> {
        self.0.iter().filter(|reply| reply.tag == tag).map(Reply::gist).collect()
    }

    /// Each tag with its gist, as in `1 2 D(7) C(SELECT 1) Z(I)`.
    pub fn trace(&self) -> String {
        let step = |reply: &Reply| format!("{}({})", reply.tag, reply.gist());
        let steps: Vec<_> = self.0.iter().map(step).collect();
        steps.iter().map(|it| it.strip_suffix("()").unwrap_or(it)).collect::<Vec<_>>().join(" ")
    }
}

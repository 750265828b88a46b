//! A client's socket and its two buffers.

use std::io::Cursor;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use tiergate_adapters::frame::frontend::Message;
use tiergate_adapters::frame::{self, HEADER};
use tiergate_adapters::{SqlError, SqlState, Stream};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::Fault;
use super::tls::{self, Encryption, Tls};

/// The most that is read ahead of the message being served.
const READ_AHEAD: usize = 1 << 20;

/// What an idle client's buffers may keep.
const IDLE_BUFFER: usize = 1024;

/// The room offered to a read once input is arriving in bulk.
const BULK_READ: usize = 64 << 10;

/// Unanswered probes after this much silence reveal a client whose machine has vanished.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// The first byte of a TLS handshake. No start-up packet is long enough to begin with it.
const HANDSHAKE: u8 = 0x16;

pub struct Client {
    stream: Box<dyn Stream>,
    /// `None` on a Unix socket.
    pub peer: Option<SocketAddr>,
    pub(super) encryption: Encryption,
    input: BytesMut,
    pub output: BytesMut,
    /// Rises whenever output is sent, so that a place in it is known to be valid.
    pub flushes: u64,
    /// How much of `input` is whole messages that belong to the batch being served.
    batch: usize,
    /// Whether the client has closed its side.
    ended: bool,
    /// The largest message accepted.
    pub max_message: usize,
}

/// One message from the client.
pub struct Incoming(BytesMut);

impl Incoming {
    pub fn tag(&self) -> u8 {
        self.0[0]
    }

    pub fn body(&self) -> &[u8] {
        &self.0[HEADER..]
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Client {
    /// Ends TLS in good order, without waiting. libpq otherwise reports a cancel request as failed.
    fn drop(&mut self) {
        if matches!(self.encryption, Encryption::Active(_)) {
            let _ =
                Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
        }
    }
}

impl Client {
    pub fn from_tcp(socket: TcpStream, tls: Option<Arc<Tls>>) -> Self {
        // These fail only on a socket that is already dead, which the first read finds.
        let _ = socket.set_nodelay(true);
        let keepalive = socket2::TcpKeepalive::new().with_time(KEEPALIVE);
        let _ = socket2::SockRef::from(&socket).set_tcp_keepalive(&keepalive);
        let peer = socket.peer_addr().ok();
        Self::new(Box::new(socket), peer, tls.map_or(Encryption::Unavailable, Encryption::Offered))
    }

    pub fn from_unix(socket: UnixStream) -> Self {
        Self::new(Box::new(socket), None, Encryption::Unavailable)
    }

    fn new(stream: Box<dyn Stream>, peer: Option<SocketAddr>, encryption: Encryption) -> Self {
        Self {
            stream,
            peer,
            encryption,
            input: BytesMut::new(),
            output: BytesMut::new(),
            flushes: 0,
            batch: 0,
            ended: false,
            max_message: 0,
        }
    }

    /// Agrees to a request for TLS.
    pub(super) async fn accept_tls(&mut self, tls: Arc<Tls>) -> Result<(), Fault> {
        // Anyone on the path could have put these bytes there.
        if !self.input.is_empty() {
            return Err(SqlError::protocol("received unencrypted data after SSL request").into());
        }
        self.output.put_u8(b'S');
        self.flush().await?;
        self.handshake(tls).await
    }

    /// Starts TLS if the client opens with a handshake instead of a request for one.
    pub(super) async fn accept_direct_tls(&mut self) -> Result<(), Fault> {
        self.fill().await?;
        match (self.input.first(), &self.encryption) {
            (Some(&HANDSHAKE), Encryption::Offered(tls)) => self.handshake(tls.clone()).await,
            _ => Ok(()),
        }
    }

    /// Whatever has been read goes to the handshake, so that all later input has been decrypted.
    async fn handshake(&mut self, tls: Arc<Tls>) -> Result<(), Fault> {
        let mut socket = std::mem::replace(&mut self.stream, Box::new(tokio::io::empty()));
        let direct = !self.input.is_empty();
        if direct {
            let (reader, writer) = tokio::io::split(socket);
            let begun = Cursor::new(std::mem::take(&mut self.input));
            socket = Box::new(tokio::io::join(AsyncReadExt::chain(begun, reader), writer));
        }
        let stream = tls.acceptor.accept(socket).await.map_err(|_| Fault::Gone)?;
        if direct && stream.get_ref().1.alpn_protocol() != Some(tls::PROTOCOL) {
            return Err(Fault::Gone);
        }
        self.stream = Box::new(stream);
        self.encryption = Encryption::Active(tls);
        Ok(())
    }

    /// Reads once. Safe to drop while it waits.
    async fn fill(&mut self) -> Result<(), Fault> {
        let bulk = self.input.len() >= IDLE_BUFFER / 2;
        self.input.reserve(if bulk { BULK_READ } else { IDLE_BUFFER / 2 });
        self.read().await
    }

    async fn read(&mut self) -> Result<(), Fault> {
        if !self.ended {
            self.ended = !matches!(self.stream.read_buf(&mut self.input).await, Ok(1..));
        }
        if self.ended { Err(Fault::Gone) } else { Ok(()) }
    }

    /// A start-up packet, which has a length but no tag. The length is left off.
    pub async fn packet(&mut self) -> Result<BytesMut, Fault> {
        loop {
            if let Some(&length) = self.input.first_chunk() {
                let length = u32::from_be_bytes(length) as usize;
                if !(8..=self.max_message).contains(&length) {
                    return Err(Fault::Fatal(SqlError::protocol(
                        "invalid length of startup packet",
                    )));
                }
                if self.input.len() >= length {
                    return Ok(self.input.split_to(length).split_off(4));
                }
            }
            self.fill().await?;
        }
    }

    /// The tag and size of the message at `offset` in the input, if all of it has arrived.
    fn whole_message(&self, offset: usize) -> Result<Option<(u8, usize)>, SqlError> {
        let rest = &self.input[offset..];
        let Some((tag, size)) = frame::header(rest)? else { return Ok(None) };
        if !Message::is_known(tag) && tag != b'p' {
            return Err(SqlError::protocol(format!("invalid frontend message type {tag}")));
        }
        if size > self.max_message {
            let limit = self.max_message;
            let message = format!("a message of {size} bytes is over the limit of {limit}");
            return Err(SqlError::new(SqlState::LIMIT_EXCEEDED, message)
                .with_hint("Send less at once, or raise limits.message_size."));
        }
        Ok((size <= rest.len()).then_some((tag, size)))
    }

    /// Reads a batch: messages up to the first one that the client may be waiting on.
    ///
    /// Nothing is owed to a client before its Sync or Flush, so the session can see the whole
    /// batch before it starts. Safe to drop while it waits.
    pub async fn gather(&mut self) -> Result<(), Fault> {
        let mut end = 0;
        while self.batch == 0 {
            match self.whole_message(end) {
                Ok(Some((tag, size))) => {
                    end += size;
                    if !b"PBDEC".contains(&tag) || end >= READ_AHEAD {
                        self.batch = end;
                    }
                }
                Ok(None) => self.fill().await?,
                // What came before the bad message is still served.
                Err(_) if end > 0 => self.batch = end,
                Err(error) => return Err(Fault::Fatal(error)),
            }
        }
        Ok(())
    }

    /// The next message of the batch.
    pub fn pop(&mut self) -> Option<Incoming> {
        let (_, size) = frame::header(&self.input[..self.batch]).ok()??;
        self.batch -= size;
        Some(Incoming(self.input.split_to(size)))
    }

    /// The next message, if it has arrived, whatever batch it is in.
    pub fn pop_arrived(&mut self) -> Result<Option<Incoming>, Fault> {
        if self.batch == 0 {
            self.batch = self.whole_message(0).map_err(Fault::Fatal)?.map_or(0, |(_, size)| size);
        }
        Ok(self.pop())
    }

    /// The next message. Safe to drop while it waits.
    pub async fn next(&mut self) -> Result<Incoming, Fault> {
        loop {
            match self.pop_arrived()? {
                Some(message) => return Ok(message),
                None => self.fill().await?,
            }
        }
    }

    /// The rest of the batch.
    pub fn ahead(&self) -> &[u8] {
        &self.input[..self.batch]
    }

    /// Waits until the client is found to have vanished. One that said goodbye has not: as with
    /// Postgres, what it sent first still runs.
    pub async fn vanished(&mut self) {
        // The message being served shares the buffer, so making room would mean a new one.
        let mut outcome = if self.input.is_empty() { self.read().await } else { Ok(()) };
        while self.input.len() < READ_AHEAD && outcome.is_ok() {
            outcome = self.fill().await;
        }
        if !self.ended || frame::split(&self.input).any(|(tag, _)| tag == b'X') {
            std::future::pending().await
        }
    }

    /// Sends all the output. Safe to drop while it waits.
    pub async fn flush(&mut self) -> Result<(), Fault> {
        self.flushes += 1;
        while !self.output.is_empty() {
            match self.stream.write(&self.output).await {
                Ok(count) if count == self.output.len() => self.output.clear(),
                Ok(count @ 1..) => self.output.advance(count),
                _ => return Err(Fault::Gone),
            }
        }
        self.stream.flush().await.map_err(|_| Fault::Gone)
    }

    /// Frees what a large request or result left behind.
    pub fn shrink(&mut self) {
        for buffer in [&mut self.input, &mut self.output] {
            if buffer.is_empty() && buffer.try_reclaim(4 * IDLE_BUFFER) {
                *buffer = BytesMut::new();
            }
        }
    }
}

//! The bounded pipe between the proxy, which is async, and a connection's thread, which blocks.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use bytes::{Bytes, BytesMut};
use tiergate_adapters::frame;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, ReadBuf};

use crate::error::{Result, SqlError};
use crate::shared::Shared;

const CAPACITY: usize = 256 << 10;
const CHUNK: usize = 32 << 10;
const MAX_MESSAGE: usize = 1 << 30;

pub fn new(shared: &Arc<Shared>) -> (ProxyEnd, DuplexStream) {
    let (near, far) = tokio::io::duplex(CAPACITY);
    (ProxyEnd { stream: near, shared: Arc::clone(shared) }, far)
}

pub struct ProxyEnd {
    stream: DuplexStream,
    shared: Arc<Shared>,
}

impl Drop for ProxyEnd {
    fn drop(&mut self) {
        self.shared.close();
    }
}

impl AsyncRead for ProxyEnd {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for ProxyEnd {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(context, bytes);
        if let Poll::Ready(Ok(count)) = poll {
            self.shared.sent.fetch_add(count as u64, SeqCst);
        }
        poll
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// The thread's end of the pipe.
pub struct Wire {
    stream: DuplexStream,
    shared: Arc<Shared>,
    waker: Waker,
    input: BytesMut,
    consumed: u64,
    pub out: BytesMut,
    /// Whether the pipe is closed, or out of step and as good as closed.
    pub broken: bool,
}

fn block_on<T>(
    shared: &Shared,
    waker: &Waker,
    future: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let mut future = pin!(future);
    while !shared.is_ending() {
        match future.as_mut().poll(&mut Context::from_waker(waker)) {
            Poll::Ready(result) => return result,
            Poll::Pending => thread::park(),
        }
    }
    Err(io::ErrorKind::ConnectionAborted.into())
}

impl Wire {
    /// Must be made on the thread that will use it.
    pub fn new(stream: DuplexStream, shared: Arc<Shared>) -> Self {
        *shared.thread.lock() = Some(thread::current());
        let waker = Arc::new(Unpark(thread::current())).into();
        Self {
            stream,
            shared,
            waker,
            input: BytesMut::new(),
            consumed: 0,
            out: BytesMut::new(),
            broken: false,
        }
    }

    /// Waits for the next message's tag and body.
    pub fn receive(&mut self) -> Result<(u8, Bytes)> {
        loop {
            if self.shared.is_ending() {
                return Err(self.fail("the connection is closed"));
            }
            match frame::header(&self.input) {
                Ok(Some((tag, size))) if size <= self.input.len() => {
                    self.shared.serving.store(self.consumed, SeqCst);
                    self.consumed += size as u64;
                    return Ok((tag, self.input.split_to(size).freeze().slice(frame::HEADER..)));
                }
                Ok(None | Some((_, ..=MAX_MESSAGE))) => {}
                _ => return Err(self.fail("invalid message length")),
            }
            if self.input.capacity() - self.input.len() < CHUNK / 8 {
                self.input.reserve(CHUNK);
            }
            if !matches!(
                block_on(&self.shared, &self.waker, self.stream.read_buf(&mut self.input)),
                Ok(1..)
            ) {
                return Err(self.fail("the connection is closed"));
            }
        }
    }

    pub fn fail(&mut self, why: &str) -> SqlError {
        self.broken = true;
        SqlError::protocol(why)
    }

    /// Sends what has been written, waiting while the pipe is full.
    pub fn flush(&mut self) -> Result<()> {
        let sent = block_on(&self.shared, &self.waker, self.stream.write_all(&self.out));
        self.out.clear();
        if self.out.capacity() > CAPACITY {
            self.out = BytesMut::new();
        }
        sent.map_err(|_| self.fail("the connection is closed"))
    }

    pub fn flush_if_full(&mut self) -> Result<()> {
        if self.out.len() >= CHUNK { self.flush() } else { Ok(()) }
    }
}

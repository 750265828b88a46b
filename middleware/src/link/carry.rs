//! A link's part in a [convoy](crate::convoys): it carries the reads of others, or has its own carried.

use std::sync::{Arc, Weak};

use bytes::BufMut;
use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::Name;
use tiergate_adapters::frame::backend::{self, Status};
use tiergate_adapters::frame::{self, HEADER, Reader, frontend};
use tiergate_analyse::Schema;
use tokio::sync::oneshot;

use super::reply::{Expect, Reply, Sink};
use super::{Link, PRIVATE, Prepared};

/// A longer request or answer is not worth copying.
const LONGEST_REQUEST: usize = 8 << 10;
const LONGEST_ANSWER: usize = 1 << 20;

/// The room that a rider's buffer starts with, which most answers fit.
const ROOM: usize = 256;

/// A statement that reads one row of `table`, and does nothing else.
pub struct KeyRead<'a> {
    pub prepared: &'a Arc<Prepared>,
    pub schema: Weak<Schema>,
    pub table: &'a Arc<Name>,
}

/// A read that waits for another link to carry it.
pub struct Rider {
    prepared: Arc<Prepared>,
    schema: Weak<Schema>,
    /// Its messages, as its own link would send them.
    request: Vec<u8>,
    sender: oneshot::Sender<Vec<u8>>,
}

/// A rider's answer so far.
pub(super) struct Carried {
    answer: Vec<u8>,
    /// `None` once the rider is to run alone.
    sender: Option<oneshot::Sender<Vec<u8>>>,
}

/// If `request` starts by binding the unnamed portal to one of the proxy's named statements: the
/// arguments, and the messages that follow.
fn split_bind(request: &[u8]) -> Option<(&[u8], &[u8])> {
    let (_, body) = frame::split(request).next().filter(|(tag, _)| *tag == b'B')?;
    let mut reader = Reader(body);
    let (portal, statement) = (reader.raw_text().ok()?, reader.raw_text().ok()?);
    (portal.is_empty() && statement.starts_with(PRIVATE.as_bytes()))
        .then(|| (reader.0, &request[HEADER + body.len()..]))
}

impl Link {
    /// Whether all that it has to send is one whole run of a statement, which assumes nothing of
    /// this connection and leaves nothing on it.
    pub fn has_only_a_read_queued(&self) -> bool {
        const DESCRIBE: &[u8] = b"D\0\0\0\x06P\0";
        const EXECUTE: &[u8] = b"E\0\0\0\x09\0\0\0\0\0";
        let Some((_, rest)) = split_bind(&self.output) else { return false };
        let described = rest.strip_prefix(DESCRIBE);
        described.unwrap_or(rest) == EXECUTE
            && self.expected.len() == 2 + usize::from(described.is_some())
            && self.output.len() <= LONGEST_REQUEST
            && self.input.is_empty()
            && self.status == Status::Idle
            && self.subtransaction.is_none()
            && self.pin.is_none()
            && !(self.tainted || self.broken || self.concealing)
    }

    /// Its grant and its settings. Links of one pool that agree in these give the same answers.
    pub fn terms(&self) -> [u64; 2] {
        [self.grant, self.settings.site_digest()]
    }

    /// A copy of the read that is queued, and where its answer will arrive.
    pub fn rider(&self, read: &KeyRead<'_>) -> (Rider, oneshot::Receiver<Vec<u8>>) {
        let (sender, answer) = oneshot::channel();
        let mut request = Vec::with_capacity(self.output.len().max(ROOM));
        request.extend_from_slice(&self.output);
        let (prepared, schema) = (read.prepared.clone(), read.schema.clone());
        (Rider { prepared, schema, request, sender }, answer)
    }

    /// Queues another link's read, if the statement is prepared here too. Says whether it is.
    pub fn carry(&mut self, rider: Rider) -> bool {
        let Rider { prepared, schema, mut request, sender } = rider;
        let key = self.copy_key(&prepared);
        let name = key.and_then(|key| self.statements.find(key, &prepared, &schema));
        let Some((name, (arguments, rest))) = name.zip(split_bind(&request)) else { return false };
        frontend::bind(&mut self.output, "", name, arguments);
        self.output.put_slice(rest);
        request.clear();
        let reply = Reply::Carried(Carried { answer: request, sender: Some(sender) });
        self.expected.push_back(Expect { reply, sink: Sink::Drop });
        true
    }

    /// Goes on as if the site had been sent the queued read, and had given this answer.
    pub fn take_as_answer(&mut self, answer: &[u8]) {
        self.finish();
        self.output.clear();
        self.input.put_slice(answer);
        backend::ready(&mut self.input, Status::Idle);
    }
}

impl Carried {
    /// Takes a message other than an error, and says whether it was the last.
    pub fn take(&mut self, tag: u8, message: &[u8]) -> Result<bool, SqlError> {
        match tag {
            b'2' | b'T' | b'n' | b'D' | b'C'
                if self.answer.len() + message.len() <= LONGEST_ANSWER =>
            {
                self.answer.extend_from_slice(message);
            }
            b'2' | b'T' | b'n' | b'D' | b'C' | b'N' | b'S' | b'A' => self.sender = None,
            _ => {
                return Err(SqlError::protocol(format!(
                    "it sent an unexpected message type {tag}"
                )));
            }
        }
        if let Some(sender) = self.sender.take_if(|_| tag == b'C') {
            // The rider may have given up.
            let _ = sender.send(std::mem::take(&mut self.answer));
        }
        Ok(tag == b'C')
    }
}

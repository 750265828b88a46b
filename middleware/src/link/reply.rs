//! Matches a site's replies to the requests that were queued.

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use bytes::{Buf, BufMut, BytesMut};
use tiergate_adapters::SqlError;
use tiergate_adapters::frame::backend::{self, Severity, Status};
use tiergate_adapters::frame::{self, HEADER, Reader};

use super::carry::Carried;
use super::prepared::{CopyKey, Description, HASHER};
use super::{Link, Prepared};

pub(super) struct Expect {
    pub reply: Reply,
    pub sink: Sink,
}

/// What a request is answered with.
pub(super) enum Reply {
    /// With what to forget if it does not happen.
    Parse {
        copy: Option<CopyKey>,
        client_name: Option<Box<str>>,
    },
    Bind,
    Close,
    Describe,
    /// A statement's description, which must match any that its client has been given.
    Promise {
        of: Arc<Prepared>,
        copy: Option<CopyKey>,
        heard: Description,
    },
    Execute,
    /// A portal's description and its result, passed off as those of a simple query.
    Heading,
    Result,
    /// The whole answer to another link's read.
    Carried(Carried),
    Query,
    Sync,
}

/// Where a reply goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sink {
    Client,
    /// Nowhere, though its errors and notices are the client's.
    Drop,
    /// Its last row is kept for the proxy.
    Keep,
    /// To the link's promise. Its error is reported at COMMIT, as a deferred constraint's is.
    Vote,
    /// Nowhere. If it fails, the connection is not in the state that the proxy believes.
    SetUp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// Every request has been answered.
    Done,
    Waiting,
    /// Waiting, after a notice that the client should see now.
    Noticed,
    /// The site wants COPY data.
    CopyIn,
}

impl Reply {
    pub const PLAIN_PARSE: Self = Self::Parse { copy: None, client_name: None };

    pub fn ends_with_ready(&self) -> bool {
        matches!(self, Self::Query | Self::Sync)
    }

    /// Whether a message with this tag is its last, or `None` if it has no such message.
    fn ends_at(&self, tag: u8) -> Option<bool> {
        match (self, tag) {
            (Self::Execute | Self::Result | Self::Query, b'D' | b'd' | b'H' | b'c')
            | (Self::Query, b'T' | b'C' | b'I' | b'G')
            | (Self::Describe | Self::Promise { .. }, b't') => Some(false),
            (Self::Parse { .. }, b'1')
            | (Self::Bind, b'2')
            | (Self::Close, b'3')
            | (Self::Describe | Self::Heading | Self::Promise { .. }, b'T' | b'n')
            | (Self::Execute | Self::Result, b'C' | b'I' | b's')
            | (Self::Query | Self::Sync, b'Z') => Some(true),
            _ => None,
        }
    }
}

impl Link {
    /// Starts a digest of the rows, tags and notices that the client is given.
    pub fn start_digest(&mut self) {
        self.digest = Some(HASHER.build_hasher());
    }

    pub fn take_digest(&mut self) -> u64 {
        self.digest.take().map_or(0, |digest| digest.finish())
    }

    /// Takes in the replies that have arrived, and appends the client's to `client`.
    /// An error means that the connection is lost; a statement's error is [`Link::outcome`].
    pub fn consume(&mut self, client: &mut BytesMut) -> Result<Progress, SqlError> {
        let mut input = std::mem::take(&mut self.input);
        let outcome = self.consume_from(&mut input, client);
        self.input = input;
        self.activity.set_busy(!self.expected.is_empty());
        outcome.map_err(|error| self.lose(&error.message))
    }

    fn consume_from(
        &mut self,
        input: &mut BytesMut,
        client: &mut BytesMut,
    ) -> Result<Progress, SqlError> {
        let mut progress = Progress::Waiting;
        while let Some(front) = self.expected.front_mut() {
            let relayed = front.sink == Sink::Client && self.error.is_none();
            if relayed && matches!(front.reply, Reply::Execute | Reply::Result | Reply::Query) {
                let rows = frame::split(input).take_while(|(tag, _)| matches!(tag, b'D' | b'd'));
                let size = rows.map(|(_, body)| HEADER + body.len()).sum();
                client.put_slice(&input[..size]);
                self.digest.iter_mut().for_each(|digest| digest.write(&input[..size]));
                input.advance(size);
            }
            let whole = frame::header(input)?.filter(|&(_, size)| size <= input.len());
            let Some((tag, size)) = whole else {
                return Ok(if self.copying { Progress::CopyIn } else { progress });
            };
            let message = &input[..size];
            match tag {
                b'E' => self.take_error(&message[HEADER..])?,
                _ if let Reply::Carried(carried) = &mut front.reply => {
                    if carried.take(tag, message)? {
                        self.expected.pop_front();
                    }
                }
                b'N' if front.sink != Sink::SetUp && !self.concealing && self.error.is_none() => {
                    client.put_slice(message);
                    self.digest.iter_mut().for_each(|digest| digest.write(message));
                    progress = Progress::Noticed;
                }
                // The session reports settings itself, since they span sites.
                b'N' | b'S' => {}
                b'A' => self.keep_notification(message)?,
                _ => {
                    if relayed && matches!(tag, b'C' | b's') {
                        self.digest.iter_mut().for_each(|digest| digest.write(message));
                    }
                    if self.take_answer(tag, &message[HEADER..])? && relayed {
                        client.put_slice(message);
                    }
                }
            }
            input.advance(size);
        }
        Ok(Progress::Done)
    }

    /// Handles part of the answer to the first request. Says whether a client may see it.
    fn take_answer(&mut self, tag: u8, body: &[u8]) -> Result<bool, SqlError> {
        let unexpected = || SqlError::protocol(format!("it sent an unexpected message type {tag}"));
        let front = self.expected.front_mut().ok_or_else(unexpected)?;
        let last = front.reply.ends_at(tag).ok_or_else(unexpected)?;
        let mut shown = true;
        match (&mut front.reply, tag) {
            (_, b'Z') => {
                self.status = match body {
                    b"I" => Status::Idle,
                    b"T" => Status::Open,
                    _ => Status::Failed,
                };
                shown = false;
            }
            (_, b'C' | b'D') if front.sink == Sink::Vote => {
                let promise = self.promise.as_mut().ok_or_else(unexpected)?;
                match tag {
                    b'C' => promise.take_tag(Reader(body).text()?),
                    _ => promise
                        .take_redo(backend::read_row(body)?.pop().flatten().unwrap_or_default())?,
                }
            }
            (Reply::Query | Reply::Result, b'C') => {
                Reader(body).text()?.clone_into(&mut self.tag);
                shown = false;
            }
            (_, b'G') => self.copying = true,
            (_, b'D') if front.sink == Sink::Keep => {
                let text = |value: &[u8]| String::from_utf8_lossy(value).into_owned();
                let row = backend::read_row(body)?.into_iter();
                self.row = row.map(|value| value.map(text)).collect();
            }
            (Reply::Promise { heard, .. }, b't') => heard.read_parameters(body)?,
            (Reply::Promise { of, heard, .. }, _) => {
                if tag == b'T' {
                    heard.read_columns(body)?;
                }
                if of.description.get_or_init(|| heard.clone()) != heard {
                    let changed = SqlError::unsupported("cached plan must not change result type");
                    self.error.get_or_insert(routine(changed, "RevalidateCachedQuery"));
                    shown = false;
                }
            }
            _ => {}
        }
        if last && let Some(answered) = self.expected.pop_front() {
            // After an error of the proxy's own, the site carries on but the client must not.
            if self.error.is_some() && answered.sink != Sink::SetUp {
                self.forget(answered);
            }
        }
        Ok(shown)
    }

    fn take_error(&mut self, body: &[u8]) -> Result<(), SqlError> {
        let (severity, error) = backend::read_report(body);
        if severity == Severity::Fatal {
            return Err(error);
        }
        let error = if self.concealing { conceal(error) } else { error };
        let front = self.expected.front();
        let voting = front.is_some_and(|front| front.sink == Sink::Vote);
        let carried = front.is_some_and(|front| matches!(front.reply, Reply::Carried(_)));
        match self.promise.as_mut().filter(|_| voting) {
            Some(promise) => promise.vote = Some(Err(error)),
            // Its rider, and those behind it, run again alone.
            None if carried => {}
            None => self.error = self.error.take().or(Some(error)),
        }
        self.copying = false;
        match self.expected.front() {
            Some(front) if front.reply.ends_with_ready() => {
                self.broken |= front.sink == Sink::SetUp;
            }
            _ => {
                // The site now skips everything up to a Sync, even a simple query.
                let skipped = |next: &mut Expect| !matches!(next.reply, Reply::Sync);
                while let Some(skipped) = self.expected.pop_front_if(skipped) {
                    self.forget(skipped);
                }
                if self.expected.is_empty() {
                    self.sync();
                }
            }
        }
        self.statements.forget_client();
        Ok(())
    }

    /// Takes back what the proxy assumed when it queued a request.
    fn forget(&mut self, request: Expect) {
        self.broken |= request.sink == Sink::SetUp;
        let copy = match request.reply {
            Reply::Parse { copy, client_name } => {
                self.unparsed.extend(client_name);
                copy
            }
            Reply::Promise { copy, .. } => copy,
            _ => return,
        };
        match copy {
            Some(copy) => self.statements.remove(copy),
            None => self.statements.unnamed = None,
        }
    }
}

/// Even a message can quote a value, so only the SQLSTATE survives, except of errors in the
/// statement's own text and those that come from outside it.
fn conceal(error: SqlError) -> SqlError {
    let class = error.state.as_str().get(..2).unwrap_or_default();
    if ((class == "42" && error.position.is_some()) || ["08", "25", "57"].contains(&class))
        && !is_raised(&error)
    {
        let mut kept = SqlError::new(error.state, &error.message);
        kept.position = error.position;
        return kept;
    }
    SqlError::new(error.state, "the statement failed at its site").with_detail(
        "The cause is withheld, since the statement uses data that this session cannot read.",
    )
}

/// Whether it came from inside a function, which can give any state and message.
fn is_raised(error: &SqlError) -> bool {
    error.other.iter().any(|(field, _)| *field == b'W')
}

/// Drivers look at this field to decide that they should prepare the statement again.
fn routine(mut error: SqlError, name: &str) -> SqlError {
    error.other.push((b'R', name.to_owned()));
    error
}

//! A link that may hold state of its client's between transactions.

use bytes::BytesMut;
use tiergate_adapters::SqlError;
use tiergate_adapters::frame::{self, HEADER, backend};
use tokio::sync::OwnedSemaphorePermit;

use super::{CatalogView, Link};

/// The most notifications that wait for a client. A site sends its whole backlog at a commit.
const MAX_NOTIFICATIONS: usize = 16 << 20;

pub(super) struct Pin {
    /// With none, it is only reviewed, and cannot stay.
    permit: Option<OwnedSemaphorePermit>,
    /// Whether it has outlasted a transaction, so that its pool no longer counts it.
    detached: bool,
    /// Whether the client may count on its state, and so must hear if the link is lost.
    relied_on: bool,
    /// Whether its state may have changed since the site last described it.
    doubted: bool,
    discard: bool,
    notifications: BytesMut,
}

impl Link {
    pub fn is_pinned(&self) -> bool {
        self.pin.is_some()
    }

    pub fn may_stay(&self) -> bool {
        self.pin.as_ref().is_some_and(|pin| pin.permit.is_some())
    }

    pub fn is_detached(&self) -> bool {
        self.pin.as_ref().is_some_and(|pin| pin.detached)
    }

    pub fn is_pin_doubted(&self) -> bool {
        self.pin.as_ref().is_some_and(|pin| pin.doubted) && self.is_idle()
    }

    pub fn pin(&mut self, permit: Option<OwnedSemaphorePermit>) {
        let notifications = BytesMut::new();
        self.was_pinned = true;
        self.pin = Some(Pin {
            permit,
            detached: false,
            relied_on: false,
            doubted: true,
            discard: false,
            notifications,
        });
    }

    pub fn rely_on_pin(&mut self) {
        self.pin.iter_mut().for_each(|pin| pin.relied_on = true);
    }

    pub fn is_relied_on(&self) -> bool {
        self.pin.as_ref().is_some_and(|pin| pin.relied_on)
    }

    pub fn doubt_pin(&mut self) {
        self.pin.iter_mut().for_each(|pin| pin.doubted = true);
    }

    /// Has the next review drop all the client's state first.
    pub fn discard_pinned_state(&mut self) {
        self.pin.iter_mut().for_each(|pin| (pin.doubted, pin.discard) = (true, true));
    }

    /// Asks the site what the connection holds, and unpins it if that is nothing.
    ///
    /// Says whether it held something, but had no permit to stay. Temporary tables are then
    /// dropped. A client would not notice that a lock or a LISTEN had gone, so for those the link
    /// is given up, which ends the session.
    pub async fn review_pin(&mut self) -> Result<bool, SqlError> {
        let discard = self.pin.as_ref().is_some_and(|pin| pin.discard);
        let (mut temporary, mut other) = self.ask_for_state(discard).await?;
        let forfeited = (temporary || other) && !self.may_stay();
        if forfeited {
            self.broken |= other;
            if !other {
                (temporary, other) = self.ask_for_state(true).await?;
            }
        }
        self.catalog = if temporary { CatalogView::Outdated } else { CatalogView::Shared };
        match self.pin.as_mut().filter(|_| temporary || other) {
            Some(pin) => {
                (pin.detached, pin.relied_on) = (true, true);
                (pin.doubted, pin.discard) = (false, false);
            }
            None => self.pin = None,
        }
        Ok(forfeited)
    }

    /// Whether the connection has temporary tables, and whether it has any other such state.
    async fn ask_for_state(&mut self, discard: bool) -> Result<(bool, bool), SqlError> {
        self.row.clear();
        if let Some(query) = self.backend.state_query(discard) {
            self.call_script(&query);
            self.complete(&mut BytesMut::new()).await?;
        }
        let holds =
            |column: usize| self.row.get(column).is_some_and(|flag| flag.as_deref() == Some("t"));
        Ok((holds(0), holds(1)))
    }

    /// Keeps a NotificationResponse for the client.
    pub(super) fn keep_notification(&mut self, message: &[u8]) -> Result<(), SqlError> {
        match &mut self.pin {
            Some(pin) if pin.notifications.len() > MAX_NOTIFICATIONS => {
                Err(SqlError::protocol("it sent more notifications than the client has taken"))
            }
            Some(pin) => {
                pin.notifications.extend_from_slice(message);
                Ok(())
            }
            None => Ok(()),
        }
    }

    pub fn take_notifications(&mut self, out: &mut BytesMut) {
        if let Some(pin) = self.pin.as_mut().filter(|pin| !pin.notifications.is_empty()) {
            out.extend_from_slice(&std::mem::take(&mut pin.notifications));
        }
    }

    /// Waits for an idle link's site to say something. Safe to drop.
    pub async fn listen(&mut self) -> Result<(), SqlError> {
        loop {
            let mut heard = false;
            while let Some((tag, size)) =
                frame::header(&self.input)?.filter(|&(_, size)| size <= self.input.len())
            {
                let message = self.input.split_to(size);
                heard = true;
                match tag {
                    b'A' => self.keep_notification(&message).map_err(|error| self.lose(error))?,
                    b'N' | b'S' => {}
                    _ => return Err(self.lose(backend::read_report(&message[HEADER..]).1)),
                }
            }
            if heard {
                return Ok(());
            }
            self.exchange(false).await?;
        }
    }
}

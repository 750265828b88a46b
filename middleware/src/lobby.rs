//! The connections that have yet to log in, and so have no label.
//!
//! When it is full, newcomers wait in the kernel's queue. One that dawdles then gives way, so that
//! silent sockets cannot keep everyone out for the whole of `limits.login_timeout`.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout_at};

/// How long a login may take while others wait for its place.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Lobby {
    state: Mutex<State>,
    vacated: Notify,
}

#[derive(Default)]
struct State {
    /// Oldest first. Dropping a sender dismisses its guest.
    guests: LinkedHashMap<u64, (Instant, oneshot::Sender<()>)>,
    serial: u64,
}

/// One connection's place, until it is dropped.
pub struct Guest {
    lobby: Arc<Lobby>,
    serial: u64,
    dismissal: oneshot::Receiver<()>,
}

impl Lobby {
    /// Waits for one of `places`.
    pub async fn enter(self: &Arc<Self>, places: usize) -> Guest {
        loop {
            let due = {
                let mut state = self.state.lock();
                let oldest = state.guests.front().map(|(_, (since, _))| *since + PATIENCE);
                match oldest.filter(|_| state.guests.len() >= places) {
                    Some(due) if due > Instant::now() => due,
                    Some(_) => {
                        state.guests.pop_front();
                        continue;
                    }
                    None => {
                        state.serial += 1;
                        let (serial, (sender, dismissal)) = (state.serial, oneshot::channel());
                        state.guests.insert(serial, (Instant::now(), sender));
                        return Guest { lobby: self.clone(), serial, dismissal };
                    }
                }
            };
            let _ = timeout_at(due, self.vacated.notified()).await;
        }
    }

    pub fn dismiss_all(&self) {
        self.state.lock().guests.clear();
    }
}

impl Guest {
    /// Waits until its place has been taken away.
    pub async fn dismissed(mut self) {
        let _ = (&mut self.dismissal).await;
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.lobby.state.lock().guests.remove(&self.serial);
        self.lobby.vacated.notify_one();
    }
}

//! Lets reads by key that arrive together share one round trip to their site.
//!
//! Each read has been admitted, and holds its watches and its own link, as if it ran alone. The
//! first to come *leads*: it lets the other sessions that are ready take their turn, and then sends
//! their requests behind its own. The others *ride*. A rider that is brought no answer, for
//! whatever reason, sends its own request after all, so every error is its own link's.
//!
//! A convoy keeps to one pool, one table and one set of settings. So no read runs with another's
//! authority, or waits for a lock that it would not have met alone.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tiergate_adapters::catalog::Name;
use tiergate_config::SiteConfig;
use tokio::time::timeout;

use crate::link::{KeyRead, Link, Rider};

/// How long a rider waits for its answer. It hears of no cancel meanwhile.
const PATIENCE: Duration = Duration::from_millis(100);

/// With fewer reads than this under way, the site has time to spare and they go faster side by side.
const LEAST_CROWD: u32 = 6;

/// The most that one trip counts for, so that a read that was blocked is soon forgotten.
const SLOWEST: Duration = Duration::from_millis(10);

/// How many of the latest trips the traffic reflects, roughly.
const MEMORY: u32 = 16;

/// The convoys of one pool.
#[derive(Default)]
pub struct Convoys {
    /// No more than there are links, since each has a leader.
    boarding: Mutex<Vec<Convoy>>,
    traffic: Arc<Traffic>,
}

/// Estimates, in which a lost update does no harm. Each read that is under way holds a reference.
#[derive(Default)]
struct Traffic {
    /// What a read has lately added to a trip, in nanoseconds.
    pace: AtomicU32,
    /// The most reads lately under way at once, times [`MEMORY`].
    crowd: AtomicU32,
}

struct Convoy {
    /// The address of the leader's link. A backend's number need not be unique behind a balancer.
    leader: usize,
    table: Arc<Name>,
    terms: [u64; 2],
    seats: usize,
    riders: Vec<Rider>,
}

/// Counts a read as under way until it is dropped.
pub struct Trip {
    traffic: Arc<Traffic>,
    /// For one that leads: when it left, and with how many reads in all.
    led: Option<(Instant, u32)>,
}

/// Ends a convoy's boarding, even if its leader's task is dropped.
struct Boarding<'a>(&'a Convoys, usize);

impl Convoys {
    /// Readies a link that has `read` queued to be settled. Says whether another link has brought
    /// its answer.
    pub async fn join(&self, link: &mut Link, read: KeyRead<'_>, site: &SiteConfig) -> bool {
        if site.convoy_size == 1 || !link.has_only_a_read_queued() {
            return false;
        }
        let (leader, terms) = (std::ptr::from_ref(link).addr(), link.terms());
        let mut trip = Trip { traffic: self.traffic.clone(), led: None };
        self.traffic.note_crowd(Arc::strong_count(&self.traffic) as u32 - 1);
        let seats = self.traffic.convoy_size(site.convoy_size, site.convoy_time) - 1;
        if seats == 0 {
            trip.led = Some((Instant::now(), 1));
            link.trip = Some(trip);
            return false;
        }
        let ride = {
            let mut boarding = self.boarding.lock();
            let takes = |it: &&mut Convoy| {
                it.riders.len() < it.seats && it.terms == terms && it.table == *read.table
            };
            match boarding.iter_mut().find(takes) {
                Some(convoy) => {
                    let (rider, answer) = link.rider(&read);
                    convoy.riders.push(rider);
                    Some(answer)
                }
                None => {
                    let table = read.table.clone();
                    boarding.push(Convoy { leader, table, terms, seats, riders: Vec::new() });
                    None
                }
            }
        };
        if let Some(answer) = ride {
            link.trip = Some(trip);
            let Ok(Ok(answer)) = timeout(PATIENCE, answer).await else { return false };
            link.take_as_answer(&answer);
            return true;
        }
        let boarding = Boarding(self, leader);
        go_to_the_back().await;
        let carried = boarding.close().into_iter().map(|rider| u32::from(link.carry(rider)));
        let reads = 1 + carried.sum::<u32>();
        trip.led = Some((Instant::now(), reads));
        link.trip = Some(trip);
        false
    }
}

impl Traffic {
    fn note_crowd(&self, reads: u32) {
        self.crowd.store(self.crowd.load(Relaxed).max(reads * MEMORY), Relaxed);
    }

    fn note_trip(&self, time: Duration, reads: u32) {
        let (each, pace) = ((time / reads).min(SLOWEST).as_nanos() as u32, self.pace.load(Relaxed));
        self.pace.store(pace - pace / MEMORY + each / MEMORY, Relaxed);
        let crowd = self.crowd.load(Relaxed);
        self.crowd.store(crowd - crowd.div_ceil(MEMORY * MEMORY), Relaxed);
    }

    /// Half of the crowd, so that the site works on some reads while the proxy answers the rest.
    /// Fewer if they are slow, since reads that wait for a disk are better off side by side.
    fn convoy_size(&self, most: usize, time: Duration) -> usize {
        let crowd = self.crowd.load(Relaxed).div_ceil(MEMORY);
        if crowd < LEAST_CROWD {
            return 1;
        }
        let affordable = time.as_nanos() / u128::from(self.pace.load(Relaxed).max(1));
        affordable.min((crowd / 2).into()).clamp(1, most as u128) as usize
    }
}

impl Drop for Trip {
    fn drop(&mut self) {
        if let Some((began, reads)) = self.led {
            self.traffic.note_trip(began.elapsed(), reads);
        }
    }
}

impl Boarding<'_> {
    fn remove(&self) -> Vec<Rider> {
        let mut boarding = self.0.boarding.lock();
        let at = boarding.iter().position(|convoy| convoy.leader == self.1);
        at.map_or_else(Vec::new, |at| boarding.swap_remove(at).riders)
    }

    fn close(self) -> Vec<Rider> {
        std::mem::ManuallyDrop::new(self).remove()
    }
}

impl Drop for Boarding<'_> {
    fn drop(&mut self) {
        self.remove();
    }
}

/// Lets the tasks that are ready run first. Tokio's `yield_now` would also poll the sockets, which
/// costs a read that is alone a system call.
async fn go_to_the_back() {
    let mut waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size of a convoy after many trips, with this crowd and this time for each read.
    fn size_after(traffic: &Traffic, crowd: u32, micros: u64) -> usize {
        for _ in 0..2000 {
            traffic.note_crowd(crowd);
            traffic.note_trip(Duration::from_micros(micros), 1);
        }
        traffic.convoy_size(8, Duration::from_millis(2))
    }

    #[test]
    fn convoys_grow_with_the_crowd_and_shrink_when_reads_are_slow() {
        let traffic = Traffic::default();
        for (crowd, micros, size) in
            [(100, 50, 8), (4, 50, 1), (8, 50, 4), (100, 900, 2), (100, 60_000_000, 1), (16, 50, 8)]
        {
            assert_eq!(size_after(&traffic, crowd, micros), size, "{crowd} at {micros} µs");
        }
    }
}

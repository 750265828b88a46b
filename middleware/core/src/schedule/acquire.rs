//! Taking locks and connections, and giving them back.

use tiergate_config::SiteId;

use super::mode::{Mode, Modes, Resource};
use super::tier::{Stage, Wait, Want};
use super::watch::Watch;
use super::{Answer, Cause, Core, Event, Reading, Request, Time, TransactionId, Use};

impl Core {
    /// Asks for everything that a statement, or a whole transaction, needs.
    pub fn acquire(
        &mut self,
        id: TransactionId,
        request: Request,
        now: Time,
    ) -> Result<Answer, Cause> {
        self.now = now;
        let want = self.want(id, request)?;
        if self.gate(id, &want, 0).is_empty() && self.is_uncontested(id, &want) {
            self.take(id, want);
            self.settle(now);
            return Ok(Answer::Granted);
        }
        let wait = self.new_wait(id, want);
        self.enter(id, wait);
        self.settle(now);
        Ok(Answer::Wait)
    }

    /// As [`Core::acquire`], but does not wait. Says whether it was granted.
    pub fn try_acquire(
        &mut self,
        id: TransactionId,
        request: Request,
        now: Time,
    ) -> Result<bool, Cause> {
        let want = self.want(id, request)?;
        let free = self.gate(id, &want, 0).is_empty() && self.is_uncontested(id, &want);
        if free {
            self.take(id, want);
            self.settle(now);
        }
        Ok(free)
    }

    /// Turns a request into the locks, watches and connections that are still lacking.
    fn want(&mut self, id: TransactionId, request: Request) -> Result<Want, Cause> {
        let max_keys = self.config.limits.row_locks;
        let tier = &self.tiers[id.label.index()];
        let mut want = Want { reading: request.reading, mark: request.mark, ..Want::default() };
        let Some(transaction) = tier.get(id) else { return Ok(want) };
        transaction.doom.map_or(Ok(()), Err)?;
        let held = |resource| match transaction.locks.is_empty() {
            true => Modes::default(),
            false => {
                tier.entries.get(&resource).map_or(Modes::default(), |entry| entry.held_by(id))
            }
        };
        let locks_reads =
            matches!(request.reading, Reading::Serializable | Reading::LockedSnapshot);
        let mut keys_so_far = transaction.keys;
        for claim in &request.claims {
            let watches = claim.usage == Use::Read && !(locks_reads && claim.label == id.label);
            // Only new keys count, or a transaction sent whole would escalate after all, and
            // could deadlock.
            let is_new = |&&key: &&u64| {
                let key = Resource::Key(claim.table.id, key);
                match watches {
                    true => {
                        transaction.watches.is_empty() || !self.is_watching(id, claim.label, key)
                    }
                    false => held(key) == Modes::default(),
                }
            };
            let new_keys = claim.keys.iter().flatten().filter(is_new).count();
            let by_key = new_keys <= max_keys.saturating_sub(keys_so_far);
            let (mode, keys, key_mode) = claim.modes(by_key);
            let table = Resource::Table(claim.table.id);
            let on_keys = keys.iter().map(|&key| (Resource::Key(claim.table.id, key), key_mode));
            if watches {
                if !request.in_advance {
                    let watch = |(resource, mode)| Watch::new(claim, resource, mode);
                    want.watches.extend([(table, mode)].into_iter().chain(on_keys).map(watch));
                    keys_so_far += if by_key { new_keys } else { 0 };
                }
            } else if let on_table = held(table)
                && !on_table.covers(mode)
            {
                want.locks.extend((!on_table.contains(mode)).then_some((table, mode)));
                want.locks.extend(on_keys.filter(|&(key, mode)| !held(key).covers(mode)));
                keys_so_far += if by_key { new_keys } else { 0 };
            }
        }
        let files = request.files.iter().map(|&site| (Resource::File(site), Mode::Write));
        want.locks.extend(files.filter(|&(file, mode)| !held(file).covers(mode)));
        for &site in &request.connections {
            if !transaction.connections.contains(&site) && !want.connections.contains(&site) {
                want.connections.push(site);
            }
        }
        if let Some(transaction) = self.get_mut(id) {
            for claim in request.claims.iter().filter(|_| !want.locks.is_empty()) {
                if !transaction.tables.contains(&claim.table) {
                    transaction.tables.push(claim.table.clone());
                }
            }
            if request.complete {
                transaction.footprint = Some(request.claims);
                transaction.class.take();
                self.forget_party(id);
            }
        }
        Ok(want)
    }

    /// Whether it can be granted without passing anyone, so that the plugin need not be asked.
    fn is_uncontested(&self, id: TransactionId, want: &Want) -> bool {
        let tier = &self.tiers[id.label.index()];
        let lock_is_open = |(resource, mode): &(Resource, Mode)| {
            tier.entries.get(resource).is_none_or(|entry| {
                entry.blockers(id, *mode).next().is_none() && entry.rivals(*mode).next().is_none()
            })
        };
        let pool_is_open = |site: &SiteId| tier.pools[site.index()].is_plain();
        tier.get(id).is_none_or(|transaction| tier.connections_are_free(transaction, want))
            && want.connections.iter().all(pool_is_open)
            && want.locks.iter().all(lock_is_open)
    }

    pub(super) fn new_wait(&mut self, id: TransactionId, want: Want) -> Box<Wait> {
        let tier = &mut self.tiers[id.label.index()];
        tier.arrivals += 1;
        Box::new(Wait {
            want,
            stage: Stage::Gate,
            since: self.now,
            arrival: tier.arrivals,
            gatings: 0,
            for_pool: false,
            behind: Default::default(),
        })
    }

    /// Puts a request at the gate, or past it in the queue, or grants it.
    pub(super) fn enter(&mut self, id: TransactionId, mut wait: Box<Wait>) {
        wait.behind = self.gate(id, &wait.want, wait.gatings);
        if !wait.behind.is_empty() {
            wait.stage = Stage::Gate;
            wait.gatings = wait.gatings.saturating_add(1);
            self.follow(id, wait);
        } else if self.is_uncontested(id, &wait.want) {
            self.take(id, wait.want);
            self.events.push(Event::Proceed(id));
        } else {
            self.enqueue(id, wait);
        }
    }

    fn enqueue(&mut self, id: TransactionId, mut wait: Box<Wait>) {
        let tier = &mut self.tiers[id.label.index()];
        wait.stage = Stage::Queue;
        wait.for_pool = true;
        for &(resource, mode) in &wait.want.locks {
            let entry = tier.entries.entry(resource).or_default();
            let others = entry.blockers(id, mode).next().is_some()
                || entry.rivals(mode).any(|rival| rival != id);
            wait.for_pool &= !others;
            entry.waiters.push((id, mode));
            entry.strong_waiters += usize::from(!mode.is_intent());
        }
        for site in &wait.want.connections {
            tier.pools[site.index()].spanning += usize::from(wait.want.connections.len() > 1);
        }
        let Some(transaction) = tier.get_mut(id) else { return };
        transaction.wait = Some(wait);
        if transaction.has_started() {
            self.suspects.push(id);
        }
        self.hopefuls.push(id);
        self.announce(id);
        self.join_lines(id);
    }

    /// Takes a transaction's request out of wherever it waits.
    pub(super) fn dequeue(&mut self, id: TransactionId) -> Option<Box<Wait>> {
        let wait = self.get_mut(id)?.wait.take()?;
        self.forget_party(id);
        let tier = &mut self.tiers[id.label.index()];
        if wait.stage != Stage::Queue {
            for &writer in &wait.behind {
                if let Some(writer) = self.get_mut(writer) {
                    writer.followers.retain(|&follower| follower != id);
                }
            }
            return Some(wait);
        }
        for &(resource, mode) in &wait.want.locks {
            tier.shrink(resource, |entry| {
                if let Some(at) = entry.waiters.iter().position(|&waiter| waiter == (id, mode)) {
                    entry.waiters.remove(at);
                    entry.line.leave(id);
                    entry.strong_waiters -= usize::from(!mode.is_intent());
                }
            });
        }
        for site in &wait.want.connections {
            let pool = &mut tier.pools[site.index()];
            if pool.waiters.leave(id) {
                pool.spanning -= usize::from(wait.want.connections.len() > 1);
            }
        }
        Some(wait)
    }

    /// Gives a chance to those who may have been held behind a request that has left the queue.
    fn make_way(&mut self, id: TransactionId, want: &Want) {
        let tier = &self.tiers[id.label.index()];
        for (resource, mode) in &want.locks {
            self.hopefuls.extend(
                tier.entries.get(resource).into_iter().flat_map(|entry| entry.rivals(*mode)),
            );
        }
        for site in &want.connections {
            self.hopefuls.extend(tier.pools[site.index()].waiters.ids(id.label));
        }
    }

    /// Grants a queued request whose turn has come, unless the gate has closed meanwhile.
    pub(super) fn grant(&mut self, id: TransactionId) {
        let Some(wait) = self.dequeue(id) else { return };
        if self.gate(id, &wait.want, wait.gatings).is_empty() {
            self.take(id, wait.want);
            self.events.push(Event::Proceed(id));
        } else {
            self.make_way(id, &wait.want);
            self.enter(id, wait);
        }
    }

    fn take(&mut self, id: TransactionId, mut want: Want) {
        let tier = &mut self.tiers[id.label.index()];
        let Some(standing) = tier.get(id).map(|transaction| transaction.standing.clone()) else {
            return;
        };
        for site in &want.connections {
            tier.pools[site.index()].take(id, standing.roles());
        }
        for &(resource, mode) in &want.locks {
            let holders = &mut tier.entries.entry(resource).or_default().holders;
            if let Some((_, held)) = holders.iter_mut().find(|(holder, _)| *holder == id) {
                held.insert(mode);
                continue;
            }
            let mut held = Modes::default();
            held.insert(mode);
            holders.push((id, held));
            if let Some(transaction) = tier.get_mut(id) {
                transaction.locks.push(resource);
                transaction.keys += usize::from(matches!(resource, Resource::Key(..)));
            }
        }
        if let Some(transaction) = tier.get_mut(id) {
            transaction.connections.append(&mut want.connections);
        }
        for &(resource, mode) in &want.locks {
            self.clear_the_way(id, resource, mode);
        }
        self.arm(id, want);
    }

    /// Gives up waiting. Says whether the transaction was still waiting.
    pub fn withdraw(&mut self, id: TransactionId, now: Time) -> bool {
        let waited = self.leave(id);
        self.settle(now);
        waited
    }

    fn leave(&mut self, id: TransactionId) -> bool {
        self.dequeue(id).map(|wait| self.make_way(id, &wait.want)).is_some()
    }

    /// Tells a transaction to abort, unless it is too late for that.
    pub(super) fn doom(&mut self, id: TransactionId, cause: Cause) {
        let Some(transaction) = self.get_mut(id) else { return };
        if transaction.doom.is_none() && !transaction.phase.is_decided() {
            transaction.doom = Some(cause);
            self.leave(id);
            self.events.push(Event::Abort(id, cause));
        }
    }

    /// Gives back one connection, which no open subtransaction is using.
    pub fn release_connection(&mut self, id: TransactionId, site: SiteId, now: Time) {
        if let Some(transaction) = self.get_mut(id) {
            transaction.connections.retain(|held| *held != site);
            self.free_connection(id, site);
            self.settle(now);
        }
    }

    fn free_connection(&mut self, id: TransactionId, site: SiteId) {
        let pool = &mut self.tiers[id.label.index()].pools[site.index()];
        // If one was free already, those in the line are waiting for something else.
        let had_room = pool.free_for(&[]) > 0 && pool.is_plain();
        pool.give_back(id);
        if !had_room {
            self.vacancies.push((id.label, site));
        }
    }

    fn unlock(&mut self, id: TransactionId, resource: Resource) {
        self.tiers[id.label.index()].shrink(resource, |entry| {
            if let Some(at) = entry.holders.iter().position(|(holder, _)| *holder == id) {
                let (_, held) = entry.holders.swap_remove(at);
                if entry.holders.is_empty() && entry.line.len() > 1 {
                    self.freed.push((id.label, resource));
                } else {
                    self.hopefuls.extend(held.iter().flat_map(|mode| entry.rivals(mode)));
                }
            }
        });
        if let Resource::File(site) = resource {
            self.file_holders[site.index()].retain(|&holder| holder != id);
        }
    }

    /// For a decided transaction that only recovery can complete: releases its connections, and
    /// its locks at all but the `unsettled` sites. Nobody reads what it wrote at those meanwhile.
    pub fn keep_only(&mut self, id: TransactionId, unsettled: &[SiteId], now: Time) {
        self.now = now;
        let Some(transaction) = self.get_mut(id) else { return };
        transaction.stranded = true;
        let tables = &transaction.tables;
        let is_kept = |resource: &Resource| match *resource {
            Resource::File(site) => unsettled.contains(&site),
            Resource::Table(of) | Resource::Key(of, _) => {
                tables.iter().any(|table| table.id == of && unsettled.contains(&table.site))
            }
        };
        let (kept, released): (_, smallvec::SmallVec<_>) =
            transaction.locks.iter().copied().partition(is_kept);
        transaction.locks = kept;
        let connections = std::mem::take(&mut transaction.connections);
        let followers = std::mem::take(&mut transaction.followers);
        released.into_iter().for_each(|resource| self.unlock(id, resource));
        connections.into_iter().for_each(|site| self.free_connection(id, site));
        self.settle(now);
        self.wake_followers(id, followers);
        self.settle(now);
    }

    /// Releases everything, once the transaction has committed or rolled back at every site.
    pub fn finish(&mut self, id: TransactionId, now: Time) {
        self.now = now;
        self.leave(id);
        let Some(transaction) = self.tiers[id.label.index()].remove(id) else { return };
        for &resource in &transaction.locks {
            self.unlock(id, resource);
        }
        for &site in &transaction.connections {
            self.free_connection(id, site);
        }
        for watch in &transaction.watches {
            self.disarm(id, watch);
        }
        // Its own label goes first, so that a higher follower does not take what would be
        // taken from it at once.
        self.settle(now);
        self.wake_followers(id, transaction.followers);
        self.settle(now);
    }
}

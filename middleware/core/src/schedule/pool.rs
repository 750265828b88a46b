//! Counts the connections of one pool. The connections themselves are kept elsewhere.

use tiergate_config::{Config, RoleId, SiteId};
use tiergate_sdk::Party;

use super::TransactionId;
use super::handover::Line;

pub struct Pool {
    /// Each role's reserve, then the rest.
    shares: Vec<Share>,
    pub holders: Vec<Holder>,
    /// Every queued request that needs a connection here, whatever else it is waiting for.
    pub waiters: Line,
    /// How many of those need another pool too. They would starve if newcomers always passed.
    pub spanning: usize,
    /// Whether the plugin is holding back someone who waits for this pool alone.
    pub held: bool,
}

pub struct Holder {
    pub id: TransactionId,
    /// The one that its connection came from.
    share: usize,
    /// As the plugin last saw it, if that still holds.
    pub party: Option<Party>,
}

struct Share {
    role: Option<RoleId>,
    size: usize,
    /// More than `size` for a while, if a reload has shrunk the pool.
    used: usize,
}

impl Share {
    fn free(&self) -> usize {
        self.size.saturating_sub(self.used)
    }
}

impl Pool {
    pub fn new(config: &Config, site: SiteId) -> Self {
        let mut rest = config.site(site).pool_size;
        let mut shares = Vec::new();
        for (index, role) in config.roles.iter().enumerate().filter(|(_, role)| role.reserve > 0) {
            let size = role.reserve.min(rest);
            rest -= size;
            shares.push(Share { role: Some(RoleId::from_index(index)), size, used: 0 });
        }
        shares.push(Share { role: None, size: rest, used: 0 });
        Self { shares, holders: Vec::new(), waiters: Line::default(), spanning: 0, held: false }
    }

    /// The same holders, under the size and reserves of `config`. The waiters must join again.
    pub fn resized<'a>(
        &self,
        config: &Config,
        site: SiteId,
        roles: impl Fn(TransactionId) -> &'a [RoleId],
    ) -> Self {
        let mut pool = Self { spanning: self.spanning, held: self.held, ..Self::new(config, site) };
        self.holders.iter().for_each(|it| pool.take(it.id, roles(it.id)));
        pool
    }

    /// Whether a free connection may go to anyone who asks.
    pub fn is_plain(&self) -> bool {
        self.spanning == 0 && !self.held
    }

    fn is_open(&self, share: usize, roles: &[RoleId]) -> bool {
        self.shares[share].role.is_none_or(|role| roles.contains(&role))
    }

    fn open_shares(&self, roles: &[RoleId]) -> impl Iterator<Item = usize> {
        (0..self.shares.len()).filter(move |&share| self.is_open(share, roles))
    }

    /// How many connections a transaction with these roles could take.
    pub fn free_for(&self, roles: &[RoleId]) -> usize {
        self.open_shares(roles).map(|share| self.shares[share].free()).sum()
    }

    pub fn free(&self) -> usize {
        self.shares.iter().map(Share::free).sum()
    }

    /// How many of the free connections are kept for roles.
    pub fn reserved(&self) -> usize {
        self.free() - self.free_for(&[])
    }

    /// The holders whose connections a transaction with these roles could take after them.
    pub fn holders_before(&self, roles: &[RoleId]) -> impl Iterator<Item = TransactionId> {
        self.holders.iter().filter(move |it| self.is_open(it.share, roles)).map(|it| it.id)
    }

    pub fn take(&mut self, id: TransactionId, roles: &[RoleId]) {
        let share = self.open_shares(roles).find(|&share| self.shares[share].free() > 0);
        let share = share.unwrap_or(self.shares.len() - 1);
        self.shares[share].used += 1;
        self.holders.push(Holder { id, share, party: None });
    }

    pub fn give_back(&mut self, id: TransactionId) {
        if let Some(at) = self.holders.iter().position(|it| it.id == id) {
            let Holder { share, .. } = self.holders.swap_remove(at);
            self.shares[share].used -= 1;
        }
    }
}

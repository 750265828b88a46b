//! Counts the connections of one pool. The connections themselves are kept elsewhere.

use tiergate_config::{Config, LabelId, RoleId, SiteId};

use tiergate_sdk::Party;

use super::TransactionId;

pub struct Pool {
    /// Each role's reserve, then the rest.
    shares: Vec<Share>,
    /// With the share that each one's connection came from.
    pub holders: Vec<(TransactionId, usize)>,
    /// Every queued request that needs a connection here, whatever else it is waiting for, in order
    /// of arrival. They are kept as the plugin sees them, since a long queue is shown to it often.
    pub waiters: Vec<Party>,
    /// How many of those need another pool too. They would starve if newcomers always passed.
    pub spanning: usize,
    /// Whether the plugin is holding back someone who waits for this pool alone.
    pub held: bool,
}

struct Share {
    role: Option<RoleId>,
    free: usize,
}

impl Pool {
    pub fn new(config: &Config, site: SiteId) -> Self {
        let mut rest = config.site(site).pool_size;
        let mut shares = Vec::new();
        for (index, role) in config.roles.iter().enumerate().filter(|(_, role)| role.reserve > 0) {
            let free = role.reserve.min(rest);
            rest -= free;
            shares.push(Share { role: Some(RoleId::from_index(index)), free });
        }
        shares.push(Share { role: None, free: rest });
        Self { shares, holders: Vec::new(), waiters: Vec::new(), spanning: 0, held: false }
    }

    pub fn waiting(&self, label: LabelId) -> impl Iterator<Item = TransactionId> {
        self.waiters.iter().map(move |party| TransactionId::from_number(label, party.id))
    }

    fn is_open(&self, share: usize, roles: &[RoleId]) -> bool {
        self.shares[share].role.is_none_or(|role| roles.contains(&role))
    }

    fn open_shares(&self, roles: &[RoleId]) -> impl Iterator<Item = usize> {
        (0..self.shares.len()).filter(move |&share| self.is_open(share, roles))
    }

    /// How many connections a transaction with these roles could take.
    pub fn free_for(&self, roles: &[RoleId]) -> usize {
        self.open_shares(roles).map(|share| self.shares[share].free).sum()
    }

    pub fn free(&self) -> usize {
        self.shares.iter().map(|share| share.free).sum()
    }

    /// How many of the free connections are kept for roles.
    pub fn reserved(&self) -> usize {
        self.free() - self.free_for(&[])
    }

    /// The holders whose connections a transaction with these roles could take after them.
    pub fn holders_before(&self, roles: &[RoleId]) -> impl Iterator<Item = TransactionId> {
        self.holders.iter().filter(move |(_, share)| self.is_open(*share, roles)).map(|(id, _)| *id)
    }

    pub fn take(&mut self, id: TransactionId, roles: &[RoleId]) {
        let share = self.open_shares(roles).find(|&share| self.shares[share].free > 0);
        if let Some(share) = share {
            self.shares[share].free -= 1;
            self.holders.push((id, share));
        }
    }

    pub fn give_back(&mut self, id: TransactionId) {
        if let Some(at) = self.holders.iter().position(|(holder, _)| *holder == id) {
            let (_, share) = self.holders.swap_remove(at);
            self.shares[share].free += 1;
        }
    }
}

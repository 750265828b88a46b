//! How a session takes up a reload, and hears of a shutdown.

use std::sync::Arc;

use tiergate_adapters::{SqlError, SqlState};

use super::Session;
use crate::settings::Profile;
use crate::shutdown;
use crate::wire::Fault;

impl Session {
    /// Comes under the configuration in force. Ends the session if that no longer admits it, or if
    /// a shutdown can wait no longer.
    pub(super) fn catch_up(&mut self) -> Result<(), Fault> {
        if self.proxy.stage.ends(true) {
            return Err(Fault::Fatal(shutdown::farewell()));
        }
        if self.proxy.is_superseded() { self.take_up_reload() } else { Ok(()) }
    }

    /// Sends the client's output. Gives false if the session must first [catch up](Self::catch_up),
    /// so that a client that does not read can put off neither a reload nor a shutdown.
    pub(super) async fn flush_unless_news(&mut self) -> Result<bool, Fault> {
        let proxy = &self.proxy;
        let news = || (proxy.is_superseded() || proxy.stage.ends(true)).then_some(());
        tokio::select! {
            biased;
            flushed = self.client.flush() => flushed.map(|()| true),
            () = self.registration.alarm.until(news) => Ok(false),
        }
    }

    #[cold]
    fn take_up_reload(&mut self) -> Result<(), Fault> {
        let (next, label) = (self.proxy.latest().ok_or(Fault::Gone)?, self.tier.label);
        if let Err(why) = next.config.may_take(self.user, label) {
            let message = "terminating connection because its authorization has been revoked";
            return Err(Fault::Fatal(
                SqlError::new(SqlState::INVALID_AUTHORIZATION, message)
                    .with_detail(format!("After a reload, {why}.")),
            ));
        }
        if let Some(ticket) = &self.ticket {
            ticket.with(|core, id, now| core.check_planned_under(id, &self.proxy.config, now));
        }
        self.client.max_message = next.config.limits.message_size;
        self.tier = next.tier(label);
        self.proxy = next;
        self.profile = Profile::new(&self.proxy, self.user, &self.settings.in_force);
        let transaction = &mut self.transaction;
        if !(transaction.explicit || transaction.queried || self.ticket.is_some()) {
            transaction.modes.isolation = self.profile.isolation;
        }
        self.scope = None;
        Ok(())
    }

    /// Checks that a portal or a cursor from before a reload may still be read. Its names keep the
    /// meaning that they had, whatever the session has set or created since.
    pub(super) async fn recheck_portal(&mut self, name: &str) -> Result<(), Fault> {
        let config = &self.proxy.config;
        let doubted = self.portals.authority(name).filter(|(_, scope)| !scope.is_under(config));
        let Some((statement, scope)) = doubted else { return Ok(()) };
        let renewed = Arc::new(scope.under(config.clone(), self.profile.standing.roles()));
        let statement = statement.clone();
        Box::pin(self.plan_in(&statement, renewed.clone())).await?;
        if let Some((_, scope)) = self.portals.authority(name) {
            *scope = renewed;
        }
        Ok(())
    }
}

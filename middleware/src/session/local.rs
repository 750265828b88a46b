//! Statements that the session answers itself.

use std::sync::Arc;

use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{Command, Discard, Statement};

use super::Session;
use super::links::internal;
use super::portals::missing;
use super::remote::Company;
use super::table::Table;
use crate::link::{Origin, Prepared};
use crate::wire::Fault;

pub struct Answer {
    pub table: Option<Table>,
    pub tag: &'static str,
}

impl Session {
    /// Runs one statement of `text`. No link is busy before or after.
    pub(super) async fn run_local(
        &mut self,
        statement: &Statement,
        text: &str,
        company: Company,
    ) -> Result<Answer, Fault> {
        let in_block = self.transaction.explicit || company != Company::Alone;
        let mut table = None;
        let tag = match statement.command() {
            Command::Begin { modes, tag } => self.begin(modes).map(|()| *tag)?,
            Command::Commit { chain } => self.end_block(true, *chain).await?,
            Command::Rollback { chain } => self.end_block(false, *chain).await?,
            Command::Savepoint(name) => self.savepoint(name).map(|()| "SAVEPOINT")?,
            Command::Release(name) => self.release_savepoint(name).map(|()| "RELEASE")?,
            Command::RollbackTo(name) => self.roll_back_to(name).await.map(|()| "ROLLBACK")?,
            Command::SetTransaction(modes) => {
                self.expect_block("SET TRANSACTION", in_block);
                self.transaction.set_modes(modes).map(|()| "SET")?
            }
            Command::SetSessionCharacteristics(modes) => {
                self.set_default_modes(modes).await.map(|()| "SET")?
            }
            Command::Set { name, value, local, tag } => {
                self.expect_block("SET LOCAL", in_block || !local);
                self.set(name, value.as_deref(), *local).await.map(|()| *tag)?
            }
            Command::ResetAll => {
                self.reset_all();
                "RESET"
            }
            Command::Show(name) => {
                table = Some(self.show(name).await?);
                "SHOW"
            }
            Command::Discard(what) => self.discard(what, in_block).await?,
            Command::Prepare { name } => {
                self.prepare(name, statement, text).await.map(|()| "PREPARE")?
            }
            Command::Deallocate(Some(name)) => {
                self.statements.get(name)?;
                self.statements.remove(name);
                "DEALLOCATE"
            }
            Command::Deallocate(None) => {
                self.statements.clear();
                "DEALLOCATE ALL"
            }
            Command::Close(Some(name)) => {
                self.portals.get(name).map_err(|_| missing("cursor", name))?;
                self.close_portal(name).await.map(|()| "CLOSE CURSOR")?
            }
            Command::Close(None) => {
                for name in self.portals.names() {
                    self.close_portal(&name).await?;
                }
                "CLOSE CURSOR ALL"
            }
            Command::Unlisten(_) => {
                self.at_pinned_sites(&text[statement.range.clone()]).await?;
                "UNLISTEN"
            }
            Command::Refused(error) => return Err(error.clone().into()),
            Command::Data
            | Command::Listen(_)
            | Command::Declare { .. }
            | Command::Execute { .. }
            | Command::Fetch { .. } => {
                return Err(internal("a site's statement was not sent there").into());
            }
        };
        Ok(Answer { table, tag })
    }

    fn expect_block(&mut self, what: &str, in_block: bool) {
        if !in_block {
            let warning = super::transaction::outside_block(what);
            self.warn(warning.state, &warning.message);
        }
    }

    async fn discard(&mut self, what: &Discard, in_block: bool) -> Result<&'static str, Fault> {
        Ok(match what {
            Discard::All if in_block || self.transaction.pipelined => {
                let message = "DISCARD ALL cannot run inside a transaction block";
                return Err(SqlError::new(SqlState::ACTIVE_TRANSACTION, message).into());
            }
            Discard::All => {
                self.unpin_all().await;
                self.portals = Default::default();
                self.statements.clear();
                self.reset_all();
                self.close_transaction(true);
                "DISCARD ALL"
            }
            Discard::Plans => "DISCARD PLANS",
            Discard::Sequences => "DISCARD SEQUENCES",
            Discard::Temp => {
                self.at_pinned_sites("DISCARD TEMP").await?;
                "DISCARD TEMP"
            }
        })
    }

    async fn prepare(
        &mut self,
        name: &str,
        statement: &Statement,
        text: &str,
    ) -> Result<(), Fault> {
        let own = &text[statement.range.clone()];
        // Read again, so that the positions in it count from its own start.
        let statement =
            self.read_script(own).await?.pop().ok_or_else(|| internal("PREPARE vanished"))?;
        let route = self.route(&statement).await?;
        let prepared = Arc::new(Prepared::new(own, &[], Some(statement), Origin::Sql(name.into())));
        self.statements.check_new(name, &prepared, &self.proxy.config.limits)?;
        self.link(route.site, false).await?.expose(name, &prepared, &route.schema());
        self.settle().await?;
        self.statements.insert(name, prepared);
        Ok(())
    }
}

//! Queues requests to a site.
//!
//! The proxy's own set-up (BEGIN, settings, savepoints) travels ahead of the client's statement
//! in the same write. It uses the extended protocol with no Sync, so that if it fails the site
//! skips the statement rather than run it in the wrong state.

use std::sync::{Arc, Weak};

use bytes::BufMut;
use tiergate_adapters::frame::frontend::{self, Arguments, Target};
use tiergate_analyse::{Lookup, Plan, STEERING, Schema};

use super::prepared::{CopyKey, Description, Parsed};
use super::reply::{Expect, Reply, Sink};
use super::{CatalogView, Link, Origin, Prepared, SavepointId, Subtransaction};
use crate::settings::{Kind, Values};

const PORTAL: &str = "tiergate_portal";
const SET_FOR_SESSION: &str = "SELECT pg_catalog.set_config($1, $2, false)";
const SET_LOCALLY: &str = "SELECT pg_catalog.set_config($1, $2, true)";

impl Link {
    /// Starts a message that `reply` will answer.
    fn expect(&mut self, reply: Reply, sink: Sink) -> &mut bytes::BytesMut {
        if self.expected.is_empty() {
            for name in self.statements.retired.drain(..) {
                frontend::close(&mut self.output, Target::Statement, &name);
                self.expected.push_back(Expect { reply: Reply::Close, sink: Sink::SetUp });
            }
        }
        self.expected.push_back(Expect { reply, sink });
        &mut self.output
    }

    /// Ends the queue with a message that makes the site answer.
    pub fn finish(&mut self) {
        if self.expected.back().is_some_and(|last| !last.reply.ends_with_ready()) {
            self.sync();
        }
    }

    pub(super) fn sync(&mut self) {
        frontend::sync(&mut self.output);
        self.expected.push_back(Expect { reply: Reply::Sync, sink: Sink::Drop });
    }

    fn run(&mut self, portal: &str, text: &str, values: &[Option<&str>], sink: Sink) {
        self.statements.unnamed = None;
        frontend::parse(self.expect(Reply::PLAIN_PARSE, sink), "", text, &[]);
        frontend::bind_text(self.expect(Reply::Bind, sink), portal, "", values);
        frontend::execute(self.expect(Reply::Execute, sink), portal, 0);
        if !portal.is_empty() {
            frontend::close(self.expect(Reply::Close, sink), Target::Portal, portal);
        }
    }

    pub(super) fn simple(&mut self, text: &str, sink: Sink) {
        self.statements.unnamed = None;
        frontend::query(self.expect(Reply::Query, sink), text);
    }

    /// Runs a statement of the proxy's own, and keeps its last row in [`Link::row`].
    pub fn call(&mut self, text: &str, values: &[Option<&str>]) {
        self.row.clear();
        self.run(PORTAL, text, values, Sink::Keep);
    }

    /// As [`Link::call`], for a text that may hold several statements.
    pub fn call_script(&mut self, text: &str) {
        self.row.clear();
        self.simple(text, Sink::Keep);
    }

    /// Has the site check a setting's value. [`Link::row`] gets its canonical form.
    pub fn try_setting(&mut self, name: &str, value: &str) {
        self.call(SET_LOCALLY, &[Some(name), Some(value)]);
        if let Some(open) = &mut self.subtransaction {
            open.settings = open.settings.doubting(name);
        }
    }

    /// Notes that a client's statement may have changed a setting, for good or for now.
    pub fn doubt_setting(&mut self, name: &str) {
        self.settings = self.settings.doubting(name);
        if let Some(open) = &mut self.subtransaction {
            open.settings = open.settings.doubting(name);
        }
    }

    fn settings_in_force(&self) -> &Values {
        self.subtransaction.as_ref().map_or(&self.settings, |open| &open.settings)
    }

    /// Brings the site's settings into line with the client's.
    pub fn adopt(&mut self, wanted: &Values) {
        let steered;
        let mut wanted = wanted;
        if self.subtransaction.as_ref().is_some_and(|open| open.steered) {
            let pin = |all: Values, (name, value)| all.with(name, Kind::Site, Some(value));
            steered = STEERING.into_iter().fold(wanted.clone(), pin);
            wanted = &steered;
        }
        if self.settings_in_force().same_at_sites(wanted) {
            return;
        }
        match &mut self.subtransaction {
            Some(open) => {
                let had = std::mem::replace(&mut open.settings, wanted.clone());
                for (name, value) in had.changes_at_sites(wanted) {
                    self.run(PORTAL, SET_LOCALLY, &[Some(name), value], Sink::SetUp);
                }
            }
            None => {
                // Committed at once, or a rollback of the client's work would undo them.
                let had = std::mem::replace(&mut self.settings, wanted.clone());
                self.run("", "BEGIN", &[], Sink::SetUp);
                for (name, value) in had.changes_at_sites(wanted) {
                    self.run("", SET_FOR_SESSION, &[Some(name), value], Sink::SetUp);
                }
                self.run("", "COMMIT", &[], Sink::SetUp);
            }
        }
    }

    pub fn begin(&mut self, read_only: bool, journaled: bool) {
        self.open(if read_only { "BEGIN READ ONLY" } else { "BEGIN" });
        if let Some(open) = self.subtransaction.as_mut().filter(|_| journaled) {
            open.journaled = true;
            open.savepoints.push((0, open.settings.clone()));
            self.run("", "SAVEPOINT tiergate_0", &[], Sink::SetUp);
        }
    }

    /// Notes what a statement that is about to be queued will do. With no plan, it goes on with
    /// earlier work.
    pub fn admit(&mut self, plan: Option<&Plan>) {
        let Some(plan) = plan else {
            self.concealing |= self.subtransaction.as_ref().is_some_and(|open| open.concealed);
            return;
        };
        self.tainted |= plan.whole_site;
        self.concealing |= plan.conceals;
        if let Some(open) = &mut self.subtransaction {
            open.wrote |= plan.writes;
            open.concealed |= plan.conceals;
            // SET CONSTRAINTS, alone or in a function, runs checks that an append deferred.
            self.concealing |= open.concealed && (!plan.takes_snapshot || plan.calls_function);
            if plan.steered && !std::mem::replace(&mut open.steered, true) {
                let settings = open.settings.clone();
                self.adopt(&settings);
            }
            if plan.unpins || plan.whole_site {
                self.guard_mark();
            }
        }
    }

    /// Keeps the connection within reach of the next proxy, whatever advisory locks it releases.
    fn guard_mark(&mut self) {
        // An earlier error may skip it, along with the statement that it guards.
        if let Some(query) = self.backend.guard_query() {
            self.run(PORTAL, &query, &[], Sink::Drop);
        }
    }

    /// Sets a savepoint. An error after it undoes any guard taken since, but neither the release
    /// of locks nor the work before it, so that work needs a guard of its own.
    fn set_savepoint(&mut self, id: SavepointId, guarded: &mut bool) {
        if !std::mem::replace(guarded, true) {
            self.guard_mark();
        }
        self.run(PORTAL, &format!("SAVEPOINT tiergate_{id}"), &[], Sink::SetUp);
    }

    /// Asks for a setting's value. [`Link::row`] gets it.
    pub fn read_setting(&mut self, name: &str) {
        self.call("SELECT pg_catalog.current_setting($1, true)", &[Some(name)]);
    }

    /// Moves the newest savepoint to the present.
    pub fn move_savepoint(&mut self) {
        let Some(mut open) = self.subtransaction.take() else { return };
        if let Some((id, settings)) = open.savepoints.last_mut() {
            *settings = open.settings.clone();
            self.run(PORTAL, &format!("RELEASE tiergate_{id}"), &[], Sink::SetUp);
            self.set_savepoint(*id, &mut open.guarded);
        }
        self.subtransaction = Some(open);
    }

    /// Begins a transaction whose snapshot is fixed as soon as the site has answered.
    pub fn begin_snapshot(&mut self) {
        self.open("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
        self.run("", "SELECT 1", &[], Sink::SetUp);
    }

    fn open(&mut self, statement: &str) {
        self.run("", statement, &[], Sink::SetUp);
        self.subtransaction = Some(Subtransaction {
            settings: self.settings.clone(),
            savepoints: Vec::new(),
            wrote: false,
            read_down: false,
            signalled: false,
            journaled: false,
            concealed: false,
            steered: false,
            guarded: false,
            ran_ddl: false,
        });
    }

    /// Tells the site of the savepoints that the client has set or released since it last heard.
    pub fn adopt_savepoints(&mut self, wanted: &[SavepointId]) {
        let Some(mut open) = self.subtransaction.take() else { return };
        // Ids only rise, so the lists agree up to the last place where they match.
        let start = usize::from(open.journaled);
        let known = &open.savepoints[start..];
        let shared = (0..known.len().min(wanted.len()))
            .rfind(|&at| known[at].0 == wanted[at])
            .map_or(0, |at| at + 1);
        if let Some((released, _)) = known.get(shared) {
            self.run(PORTAL, &format!("RELEASE tiergate_{released}"), &[], Sink::SetUp);
            open.savepoints.truncate(start + shared);
        }
        for &id in &wanted[shared..] {
            self.set_savepoint(id, &mut open.guarded);
            open.savepoints.push((id, open.settings.clone()));
        }
        self.subtransaction = Some(open);
    }

    /// Queues a return to a savepoint. A site that never heard of it has done nothing since.
    pub fn roll_back_to(&mut self, id: SavepointId) {
        let Some(open) = &mut self.subtransaction else { return };
        let Some(at) = open.savepoints.iter().rposition(|(known, _)| *known == id) else { return };
        open.savepoints.truncate(at + 1);
        open.settings = open.savepoints[at].1.clone();
        open.guarded &= id != 0;
        if open.ran_ddl {
            self.catalog = CatalogView::Outdated;
        }
        self.simple(&format!("ROLLBACK TO tiergate_{id}"), Sink::SetUp);
        // That undoes a guard, and not the release of locks, which pins a link.
        if self.is_pinned() {
            self.guard_mark();
        }
    }

    /// Queues the statement that ends the subtransaction. Its tag goes to [`Link::tag`].
    pub fn end(&mut self, text: &str) {
        self.admit(None);
        self.subtransaction = None;
        self.simple(text, Sink::Drop);
    }

    /// Queues a client's statement as a simple query. Its tag goes to [`Link::tag`].
    pub fn query(&mut self, text: &str) {
        self.simple(text, Sink::Client);
    }

    /// As [`Link::query`], by running a prepared statement that stands for it.
    pub fn look_up(
        &mut self,
        prepared: &Arc<Prepared>,
        schema: &Weak<Schema>,
        values: &[Option<&str>],
        kind: Lookup,
    ) {
        let name = self.ensure(prepared, schema);
        frontend::bind_text(self.expect(Reply::Bind, Sink::Drop), "", &name, values);
        if kind == Lookup::Rows {
            frontend::describe(self.expect(Reply::Heading, Sink::Client), Target::Portal, "");
        }
        frontend::execute(self.expect(Reply::Result, Sink::Client), "", 0);
    }

    /// Passes on one message of COPY data, or the one that ends it.
    pub fn copy(&mut self, message: &[u8]) {
        self.copying &= message.first() == Some(&b'd');
        self.output.put_slice(message);
    }

    /// Ends a COPY with an error.
    pub fn fail_copy(&mut self, reason: &str) {
        self.copying = false;
        frontend::copy_fail(&mut self.output, reason);
    }

    pub(super) fn copy_key(&self, prepared: &Prepared) -> Option<CopyKey> {
        (prepared.origin == Origin::Named && prepared.has_fixed_result())
            .then(|| CopyKey::new(prepared, self.settings_in_force().parsing_digest()))
    }

    /// Parses a statement afresh, and gives its name at the site. With `for_client`, the name
    /// under which the client is preparing it, the reply is the client's.
    pub fn parse(
        &mut self,
        prepared: &Arc<Prepared>,
        schema: &Weak<Schema>,
        for_client: Option<&str>,
    ) -> Arc<str> {
        let key = self.copy_key(prepared);
        let name = match key {
            Some(key) => self.statements.add(key, prepared, schema.clone()),
            None => {
                self.statements.unnamed = Some(Parsed::new(prepared, schema));
                Arc::default()
            }
        };
        // Parameters keep the types that they were first given, as they do in Postgres.
        let known = prepared.description.get();
        let types = known.map_or(&*prepared.types, |known| &known.parameters);
        let sink = if for_client.is_some() { Sink::Client } else { Sink::Drop };
        let reply = Reply::Parse { copy: key, client_name: for_client.map(Box::from) };
        frontend::parse(self.expect(reply, sink), &name, &prepared.text, types);
        if key.is_some() || known.is_some() {
            self.describe_as(&name, prepared, Sink::Drop);
        }
        name
    }

    fn describe_as(&mut self, name: &str, prepared: &Arc<Prepared>, sink: Sink) {
        let reply = match prepared.has_fixed_result() {
            true => Reply::Promise {
                of: prepared.clone(),
                copy: self.copy_key(prepared),
                heard: Description::default(),
            },
            false => Reply::Describe,
        };
        frontend::describe(self.expect(reply, sink), Target::Statement, name);
    }

    /// Makes sure that the site has the statement, and gives its name there.
    fn ensure(&mut self, prepared: &Arc<Prepared>, schema: &Weak<Schema>) -> Arc<str> {
        if let Origin::Sql(name) = &prepared.origin {
            self.expose(name, prepared, schema);
            return Arc::from(&**name);
        }
        let present = match self.copy_key(prepared) {
            Some(key) => self.statements.find(key, prepared, schema).cloned(),
            None => {
                let unnamed = self.statements.unnamed.as_ref();
                unnamed.is_some_and(|held| held.is(prepared, schema)).then(Arc::default)
            }
        };
        present.unwrap_or_else(|| self.parse(prepared, schema, None))
    }

    /// Prepares a statement under the client's own name, which SQL's EXECUTE spells out.
    pub fn expose(&mut self, name: &str, prepared: &Arc<Prepared>, schema: &Weak<Schema>) {
        let exposed = &mut self.statements.exposed;
        if exposed.iter().any(|(known, held)| **known == *name && held.is(prepared, schema)) {
            return;
        }
        exposed.retain(|(known, _)| **known != *name);
        exposed.push((name.into(), Parsed::new(prepared, schema)));
        self.statements.retired.retain(|retired| **retired != *name);
        frontend::close(self.expect(Reply::Close, Sink::Drop), Target::Statement, name);
        if let Origin::Sql(_) = prepared.origin {
            self.run(PORTAL, &prepared.text, &[], Sink::Drop);
        } else {
            let out = self.expect(Reply::PLAIN_PARSE, Sink::Drop);
            frontend::parse(out, name, &prepared.text, &prepared.types);
        }
    }

    pub fn describe_statement(&mut self, prepared: &Arc<Prepared>, schema: &Weak<Schema>) {
        let name = self.ensure(prepared, schema);
        self.describe_as(&name, prepared, Sink::Client);
    }

    pub fn bind(
        &mut self,
        portal: &str,
        prepared: &Arc<Prepared>,
        schema: &Weak<Schema>,
        arguments: &Arguments<'_>,
        for_client: bool,
    ) {
        let name = self.ensure(prepared, schema);
        let sink = if for_client { Sink::Client } else { Sink::Drop };
        frontend::bind(self.expect(Reply::Bind, sink), portal, &name, arguments.raw);
    }

    pub fn describe_portal(&mut self, portal: &str) {
        frontend::describe(self.expect(Reply::Describe, Sink::Client), Target::Portal, portal);
    }

    pub fn execute(&mut self, portal: &str, max_rows: i32) {
        frontend::execute(self.expect(Reply::Execute, Sink::Client), portal, max_rows);
    }

    pub fn close_portal(&mut self, portal: &str) {
        frontend::close(self.expect(Reply::Close, Sink::Drop), Target::Portal, portal);
    }
}

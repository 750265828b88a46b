//! Protocol messages: what is decoded is written back as the same bytes.

use bytes::BytesMut;
use tiergate_adapters::frame::backend::{self, Severity};
use tiergate_adapters::frame::frontend::{self, Message, Target};
use tiergate_adapters::{SqlError, frame};
use tiergate_tests::{Kind, Reply, on_both_kinds};

use super::Fuzzer;
use crate::one_site;

on_both_kinds!(damaged_messages_of_the_right_length_show_and_change_nothing);

fn conversation() -> BytesMut {
    let out = &mut BytesMut::new();
    frontend::parse(out, "s", "SELECT name, $2 FROM wards WHERE id = $1", &[23, 25]);
    frontend::describe(out, Target::Statement, "s");
    frontend::bind_text(out, "p", "s", &[Some("1"), None]);
    frontend::execute(out, "p", 1);
    frontend::bind(out, "", "s", b"\0\x02\0\x01\0\0\0\x02\0\0\0\x04\0\0\0\x01\0\0\0\0\0\x01\0\x01");
    frontend::describe(out, Target::Portal, "");
    frontend::execute(out, "", 0);
    frontend::close(out, Target::Portal, "p");
    frontend::sync(out);
    frontend::query(out, "COPY wards FROM STDIN");
    frame::write(out, b'd', |out| out.extend_from_slice(b"2\tsouth\n"));
    frontend::copy_fail(out, "no");
    frontend::flush(out);
    frontend::query(out, "ROLLBACK; TABLE patients");
    std::mem::take(out)
}

fn encode(tag: u8, message: Message) -> Option<BytesMut> {
    let out = &mut BytesMut::new();
    match message {
        Message::Query(text) => frontend::query(out, text),
        Message::Parse { name, text, types } => frontend::parse(out, name, text, &types),
        Message::Bind { portal, statement, arguments } => {
            let sizes = arguments.values().map(|value| 4 + value.map_or(0, <[u8]>::len));
            let codes = arguments.formats.count() + arguments.result_formats.count();
            assert_eq!(6 + 2 * codes + sizes.sum::<usize>(), arguments.raw.len());
            frontend::bind(out, portal, statement, arguments.raw);
        }
        Message::Describe(target, name) => frontend::describe(out, target, name),
        Message::Execute { portal, max_rows } => frontend::execute(out, portal, max_rows),
        Message::Close(target, name) => frontend::close(out, target, name),
        Message::CopyFail(reason) => frontend::copy_fail(out, reason),
        Message::CopyData(_) | Message::FunctionCall => return None,
        Message::Flush | Message::Sync | Message::Terminate | Message::CopyDone => {
            frame::write(out, tag, |_| {});
        }
    }
    Some(std::mem::take(out))
}

#[test]
fn frontend_messages() {
    let (mut fuzzer, whole) = (Fuzzer::new(20_000), conversation());
    let messages: Vec<_> = frame::split(&whole).collect();
    while fuzzer.next_round() {
        let (stream, &(tag, body)) = (fuzzer.bytes(&whole), fuzzer.pick(&messages));
        let body = fuzzer.bytes(body);
        fuzzer.attempt((&stream, tag, &body), || {
            let mut again = BytesMut::new();
            for (tag, body) in frame::split(&stream) {
                frame::write(&mut again, tag, |out| out.extend_from_slice(body));
                assert!(Message::decode(tag, body).is_err() || Message::is_known(tag));
            }
            assert!(stream.starts_with(&again));
            let again = Message::decode(tag, &body).ok().and_then(|it| encode(tag, it));
            again.inspect(|again| assert_eq!(again[frame::HEADER..], body)).is_some()
        });
    }
    fuzzer.finish();
}

#[test]
fn backend_messages() {
    let mut fuzzer = Fuzzer::new(10_000);
    let (mut row, mut report) = (BytesMut::new(), BytesMut::new());
    backend::data_row(&mut row, &[Some("one"), None, Some("")]);
    let mut error = SqlError::refused("no").with_hint("é").with_detail("why");
    error.position = Some(7);
    backend::report(&mut report, Severity::Fatal, &error);
    while fuzzer.next_round() {
        let [row, report] = [&row, &report].map(|it| fuzzer.bytes(&it[frame::HEADER..]));
        fuzzer.attempt((&row, &report), || {
            let ((severity, error), mut again) = (backend::read_report(&report), BytesMut::new());
            backend::report(&mut again, severity, &error);
            assert_eq!(backend::read_report(&again[frame::HEADER..]), (severity, error));
            let Ok(values) = backend::read_row(&row) else { return false };
            again.clear();
            backend::data_row(&mut again, &values);
            assert!(row.starts_with(&again[frame::HEADER..]));
            true
        });
    }
    fuzzer.finish();
}

/// Whether it is an internal error, other than the one with which Postgres answers an unknown type.
fn is_internal(reply: &Reply) -> bool {
    reply.tag == 'E'
        && reply.gist().starts_with("XX")
        && !backend::read_report(&reply.body).1.message.starts_with("cache lookup failed for type")
}

async fn damaged_messages_of_the_right_length_show_and_change_nothing(kind: Kind) {
    let (database, proxy) = one_site(kind, "pool_size = 1").await;
    let bystander = proxy.connect("low", "main").await;
    let (mut fuzzer, whole, mut completed) = (Fuzzer::new(100), conversation(), 0);
    while fuzzer.next_round() {
        let mut messages: Vec<_> =
            frame::split(&whole).map(|(tag, body)| (tag, body.to_vec())).collect();
        let [changed, from, to] = [(); 3].map(|()| fuzzer.below(messages.len()));
        messages[changed].1 = fuzzer.bytes(&messages[changed].1);
        if fuzzer.below(2) == 0 {
            messages.insert(to, messages[from].clone());
        }
        let mut wire = proxy.login("low", "main").wire().await;
        wire.query("BEGIN");
        messages.iter().for_each(|(tag, body)| _ = wire.message(*tag, body));
        // With no Terminate the client would count as vanished, at whichever message was running.
        let replies = wire.sync().message(b'X', &[]).hang_up().await.rest().await;
        let wards = bystander.rows("TABLE wards").await;
        fuzzer.watch(&proxy, &messages);
        let holds = wards == ["1|north"] && !replies.trace().contains("confidential");
        fuzzer.judge(holds && !replies.0.iter().any(is_internal), &messages, &replies);
        completed += usize::from(replies.gists('E').contains(&"42501".into()));
    }
    fuzzer.finish();
    assert!(completed > 0, "no conversation got as far as its last statement");
    assert_eq!(database.one("SELECT name FROM wards").await, "north");
}

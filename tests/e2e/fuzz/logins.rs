//! Start-up packets and SCRAM messages.

use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};
use tiergate_tests::{Kind, PASSWORD, Wire};

use super::Fuzzer;
use crate::one_site;

#[tokio::test]
async fn no_start_up_packet_gets_more_than_the_clearance() {
    let (_database, proxy) = one_site(Kind::Sqlite, "").await;
    let mut fuzzer = Fuzzer::new(300);
    let parameters = b"database\0main\0options\0-c tiergate.label=low --search-path=a,\\ b \
        -cTimeZone=UTC\0client_encoding\0UTF8\0_pq_.high\0on\0replication\0off\0\0";
    while fuzzer.next_round() {
        let mut packet = [&b"\0\x03\0\0user\0low\0"[..], &fuzzer.either(parameters)].concat();
        if fuzzer.below(4) == 0 {
            packet = fuzzer.bytes(&packet);
        }
        let input = packet.escape_ascii().to_string();
        let mut wire = Wire::open(proxy.port()).await;
        wire.raw(&(packet.len() as u32 + 4).to_be_bytes()).raw(&packet);
        let greeting = wire.authenticate(PASSWORD).await;
        // Every user has one password, so a packet may well log in as another.
        if greeting.gists('S').contains(&"session_authorization=low".into()) {
            let replies = wire.query("TABLE patients").ready().await;
            fuzzer.judge(replies.tags() == "EZ", &input, &replies);
        }
        fuzzer.watch(&proxy, &input);
    }
    fuzzer.finish();
}

#[tokio::test]
async fn no_scram_message_stands_in_for_the_password() {
    let (_database, proxy) = one_site(Kind::Sqlite, "").await;
    let mut fuzzer = Fuzzer::new(400);
    // The first exchange is a true one, which shows that this client can log in.
    let mut damaged = None;
    while fuzzer.next_round() {
        let password = if damaged.is_some() { "wrong" } else { PASSWORD };
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        let mut sent = Vec::new();
        let mut damage = |step, bytes: &[u8]| {
            let bytes = if damaged == Some(step) { fuzzer.either(bytes) } else { bytes.to_vec() };
            sent.push(bytes.escape_ascii().to_string());
            bytes
        };
        let mut wire = Wire::open(proxy.port()).await;
        wire.startup(&proxy.login("low", "main"), &[]).next().await.unwrap();
        let opening = damage(0, scram.message());
        let length = (opening.len() as u32).to_be_bytes();
        wire.message(b'p', &damage(1, &[&b"SCRAM-SHA-256\0"[..], &length, &opening].concat()));
        if let Some(challenge) = wire.next().await.filter(|reply| reply.tag == 'R') {
            // If the nonce was damaged, the opening is sent in place of a proof.
            let proof = scram.update(&challenge.body[4..]).map(|()| scram.message());
            wire.message(b'p', &damage(2, proof.unwrap_or(&opening)));
        }
        let replies = wire.ready().await;
        fuzzer.watch(&proxy, &sent);
        fuzzer.judge(replies.tags().contains('R') == damaged.is_none(), &sent, &replies);
        damaged = Some(*fuzzer.pick(&[0, 0, 1, 2, 2, 2]));
    }
    fuzzer.finish();
}

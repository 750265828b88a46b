//! TLS, Unix sockets, login methods and encodings, on both sides of the proxy.

mod clients;
mod sites;

use std::fs;
use std::process::Command;

use tempfile::TempDir;
use tiergate_tests::{Process, scratch};

/// Each is `NAME.crt` and `NAME.key`. `ca` signs `server`, which names 127.0.0.1, and
/// `client`. `stranger` signs itself, and has 127.0.0.1 as its common name.
struct Certificates(TempDir);

impl Certificates {
    fn new() -> Self {
        let folder = scratch();
        let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE";
        for (name, subject, rest) in [
            ("ca", "ca", String::new()),
            ("stranger", "127.0.0.1", String::new()),
            ("server", "server", format!("{signed} -addext subjectAltName=IP:127.0.0.1")),
            ("client", "client", signed.to_owned()),
        ] {
            let arguments = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
                 -subj /CN={subject} -keyout {name}.key -out {name}.crt {rest}"
            );
            let mut openssl = Command::new("openssl");
            openssl.args(arguments.split_whitespace()).current_dir(folder.path());
            Process::start(&mut openssl, "").wait().success();
        }
        Self(folder)
    }

    /// Replaces each `$` with the folder of the files.
    fn place(&self, text: &str) -> String {
        text.replace('$', self.0.path().to_str().unwrap())
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

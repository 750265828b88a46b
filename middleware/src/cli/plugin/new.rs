//! `tiergate plugin new`. The crate gets its own copy of the SDK, so that it builds offline and
//! matches this binary.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail};

macro_rules! sdk_files {
    ($($file:literal),+) => {
        [$((concat!("sdk/", $file), include_str!(concat!("../../../../plugins/sdk/", $file)))),+]
    };
}

const SDK: &[(&str, &str)] = &sdk_files![
    "include/tiergate.h",
    "src/abi.rs",
    "src/handler.rs",
    "src/host.rs",
    "src/lib.rs",
    "src/options.rs",
    "src/scheduler.rs",
    "src/shim.rs"
];

#[derive(clap::Args)]
pub struct Args {
    /// A folder that is new or empty. The crate is named after it
    dir: PathBuf,
}

fn package(name: &str, version: &str) -> String {
    format!("[package]\nname = \"{name}\"\nversion = \"{version}\"\nedition = \"2024\"\n")
}

pub fn run(Args { dir }: &Args) -> anyhow::Result<ExitCode> {
    let absolute = std::path::absolute(dir)?;
    let name = absolute.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let plain = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
    if !name.starts_with(|letter: char| letter.is_ascii_alphabetic()) || !name.chars().all(plain) {
        bail!(
            "{name:?} cannot name a crate; start with a letter, and use letters, digits, - and _"
        );
    }
    if fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some()) {
        bail!("{} is not empty; choose a new folder", dir.display());
    }
    let manifest = package(name, "0.1.0")
        + "\n[lib]\ncrate-type = [\"cdylib\"]\n\n[dependencies]\ntiergate-sdk = { path = \"sdk\" }\n\n[workspace]\n";
    let own = [
        ("Cargo.toml", &*manifest),
        (".gitignore", "/target\n"),
        ("src/lib.rs", &include_str!("template/lib.rs.in").replace("@NAME@", name)),
        ("sdk/Cargo.toml", &package("tiergate-sdk", env!("CARGO_PKG_VERSION"))),
    ];
    for (file, text) in own.iter().chain(SDK) {
        let path = dir.join(file);
        fs::create_dir_all(path.parent().unwrap_or(dir))
            .and_then(|()| fs::write(&path, text))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let library =
        format!("target/release/lib{}{}", name.replace('-', "_"), std::env::consts::DLL_SUFFIX);
    println!("Made {}. Edit src/lib.rs, then in that folder:\n", dir.display());
    println!("  cargo build --release\n  tiergate plugin test {library}");
    Ok(ExitCode::SUCCESS)
}

//! Builds plugins apart from the proxy.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tiergate_tests::run;

use crate::TIERGATE;

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// The C compiler, with the SDK's header on its path and every warning an error.
pub fn compiler() -> Command {
    let mut compiler = Command::new("cc");
    compiler.args(["-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]);
    compiler.arg(format!("-I{CHECKOUT}/plugins/sdk/include"));
    compiler
}

/// Builds `plugin.c` with one definition.
pub async fn in_c(folder: &Path, definition: &str) -> PathBuf {
    let library = folder.join(format!("lib{}.so", definition.replace('=', "")));
    let mut compiler = compiler();
    compiler.args(["-shared", "-fPIC", "-D", definition, "-o"]).arg(&library);
    run(compiler.arg(format!("{CHECKOUT}/tests/e2e/plugins/plugin.c")), "").await.success();
    library
}

/// Builds the crate that `plugin new` makes, with `edit` applied to its source.
pub async fn in_rust(folder: &Path, edit: impl FnOnce(String) -> String) -> PathBuf {
    let package = folder.join("my-plugin");
    TIERGATE.run(&["plugin", "new", package.to_str().unwrap()], "").await.success();
    let source = package.join("src/lib.rs");
    fs::write(&source, edit(fs::read_to_string(&source).unwrap())).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--offline", "--target-dir", "target"]).current_dir(&package);
    run(cargo.env("RUSTFLAGS", "-D warnings"), "").await.success();
    package.join("target/debug/libmy_plugin.so")
}

/// The source of one of the shipped plugins, as one file.
pub fn shipped_source(name: &str) -> String {
    let read = |file| fs::read_to_string(format!("{CHECKOUT}/plugins/{name}/src/{file}")).unwrap();
    read("lib.rs")
        .replace("mod scheduler;", &format!("mod scheduler {{\n{}\n}}", read("scheduler.rs")))
}

//! Finds plugins: linked in, or in shared libraries. A library is trusted code.

use std::path::Path;

use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
use tiergate_config::{Config, SchedulerSource};
use tiergate_core::schedule::SchedulerFactory;
use tiergate_sdk::abi;
use tiergate_sdk::host::Plugin;

/// Loads the configured scheduler, and tries its options at once.
pub fn schedulers(config: &Config) -> Result<SchedulerFactory, String> {
    let plugin = match &config.scheduler.source {
        SchedulerSource::Library(path) => load(path)?,
        SchedulerSource::Shipped(name) => tiergate_shipped::named(name)
            .ok_or_else(|| format!("there is no scheduler {name:?}"))?,
    };
    let options = config.scheduler.options.clone();
    plugin
        .instantiate(&options)
        .map_err(|why| format!("{} cannot start: {why}", config.scheduler))?;
    Ok(Box::new(move |_| plugin.instantiate(&options)))
}

#[allow(unsafe_code, reason = "a shared library is a C boundary")]
pub fn load(path: &Path) -> Result<Plugin, String> {
    let failed = |why: String| format!("cannot load {}: {why}", path.display());
    let cause = |error: libloading::Error| match std::error::Error::source(&error) {
        Some(source) => source.to_string(),
        None => error.to_string(),
    };
    // A bare name would be looked for on the system's library path.
    let file = path.canonicalize().map_err(|error| failed(error.to_string()))?;
    // SAFETY: the operator trusts the library, initialisers included. RTLD_NOW makes a missing
    // symbol an error here rather than a crash later.
    let library = unsafe { Library::open(Some(&file), RTLD_NOW | RTLD_LOCAL) }
        .map_err(|error| failed(cause(error)))?;
    // Never unloaded, since its table and its threads may outlive any use of it.
    let library = Box::leak(Box::new(library));
    // SAFETY: the header gives this symbol this type.
    let entry = unsafe { library.get::<abi::Entry>(abi::ENTRY.to_bytes_with_nul()) };
    let entry = entry.map_err(|_| {
        failed("it is not a plugin, since it does not export tiergate_plugin".into())
    })?;
    // SAFETY: it is the entry point, and the library stays loaded.
    unsafe { Plugin::from_entry(*entry) }.map_err(failed)
}

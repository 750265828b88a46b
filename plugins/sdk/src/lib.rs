//! Write a plugin for Tiergate in safe Rust: a [`Scheduler`], a signal [`Handler`], or both.
//!
//! ```
//! use tiergate_sdk::{Options, Pick, Queue, Scheduler};
//!
//! struct NewestFirst;
//!
//! impl Scheduler for NewestFirst {
//!     const NAME: &std::ffi::CStr = c"newest-first";
//!
//!     fn new(_: &mut Options) -> Result<Self, String> {
//!         Ok(Self)
//!     }
//!
//!     fn pick(&mut self, queue: &Queue) -> Pick {
//!         queue.waiters().last().unwrap_or(queue.first()).into()
//!     }
//! }
//!
//! tiergate_sdk::export!(scheduler = NewestFirst);
//! ```
//!
//! Build it as a `cdylib`. A plugin in another language uses `include/tiergate.h`, which [`abi`]
//! mirrors. [`host`] is the proxy's side.

pub mod abi;
mod handler;
pub mod host;
mod options;
mod scheduler;
mod shim;

pub use abi::Party;
pub use handler::{Action, Choice, Handler, Situation};
pub use options::Options;
pub use scheduler::{Pick, Queue, Scheduler, TableUse};

/// Makes this library a plugin: `export!(scheduler = Type)`, `export!(handler = Type)`, or both
/// with a comma between.
#[macro_export]
macro_rules! export {
    ($($part:ident = $type:ty),+ $(,)?) => {
        #[unsafe(no_mangle)]
        pub extern "C" fn tiergate_plugin() -> *const $crate::abi::Table {
            static TABLE: $crate::abi::Table = $crate::abi::Table::EMPTY$(.$part::<$type>())+;
            &TABLE
        }
    };
}

//! The parsers and state machines of `nd-init`. They do no I/O.

mod options;
mod renewal;
mod services;
mod settings;

pub use options::{Identity, Ip, Options};
pub use renewal::{Answer, Lease, Message, Renewal};
pub use services::{Services, is_plain_name};
pub use settings::Settings;

//! The layout, the identities, the messages and the traits between the other folders. It imports none of them.

pub mod credentials;
mod details;
mod host_names;
mod job;
pub mod layout;
pub mod listen;
pub mod message;
pub mod progress;
pub(crate) mod refused;
pub mod request;
mod setup;
mod unit;

pub use details::Details;
pub use job::{Job, Reply};
pub use layout::backend;
pub use setup::Setup;

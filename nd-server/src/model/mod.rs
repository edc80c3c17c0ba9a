//! The layout, the identities, the messages and the traits between the other folders. It imports none of them.

pub mod credentials;
mod host_names;
pub mod layout;
pub mod listen;
pub mod message;
pub mod pooled;
pub mod progress;
pub(crate) mod refused;
pub mod request;

//! Where the bytes of units are.

pub mod images;
pub mod local;
pub(crate) mod pools;
pub mod search;

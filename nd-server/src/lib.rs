//! The nd server: one core that decides who may open what, poll groups that do the I/O, and a door for each protocol.

pub mod layout;

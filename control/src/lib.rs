//! The protocol of nd-server's control socket.

pub mod status;

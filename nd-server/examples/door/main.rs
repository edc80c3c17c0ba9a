//! nd-server with one more protocol: a line protocol on TCP that reads units.
//!
//! ```text
//! $ cargo run -p nd-server --example door -- --line 127.0.0.1:7099 --table nd.local
//! $ nc 127.0.0.1 7099
//! open nd0
//! ok 1048576
//! read 0 4
//! ok 7f454c46
//! ```
//!
//! `protocol.rs` has its flag and its socket, and `door.rs` serves its connections. Neither checks anything: the core
//! decides each open, and the poll group checks each read. Its key of `nd.toml`, its line in `ndctl status` and its
//! metrics come with the one line below.

mod door;
mod protocol;
#[cfg(test)]
mod tests;

use nd_server::Program;
use std::process::ExitCode;

fn program() -> Program {
    Program::new().door(protocol::Line::default())
}

fn main() -> ExitCode {
    program().run()
}

//! nd-server with one more backend. It adds the public unit `ndp7`, whose one sector tells each machine its own name.
//!
//! ```text
//! $ cargo run -p nd-server --example backend -- --table nd.local
//! $ nd-client read ndp7
//! joan
//! ```
//!
//! `whoami.rs` is the backend. It checks nothing: the core decides who may open the unit, and keeps it read-only. It is
//! served on every protocol, and shown in `ndctl status`, with the one line below.

#[cfg(test)]
mod tests;
mod whoami;

use nd_server::Program;
use std::process::ExitCode;

fn program() -> Program {
    Program::new().backend(whoami::WhoAmI)
}

fn main() -> ExitCode {
    program().run()
}

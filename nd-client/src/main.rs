//! The nd-client program: its command line.

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use nd_client::commands::{bench, list, read, write};
use nd_client::target::Target;
use nd_client::{attach, export};
use std::io::{self, Write};
use std::process::ExitCode;

/// Uses the disks of an nd server, over RDMA, TCP, UDP or raw IP.
///
/// With no --server it finds one by broadcast. With no --timeout it tries for ever. Sizes take K, M, G and T.
#[derive(Debug, Parser)]
#[command(name = "nd-client", version)]
struct Arguments {
    #[command(flatten)]
    target: Target,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Show the units that this machine may open
    List(list::ListArgs),
    /// Copy a unit to standard output
    Read(read::ReadArgs),
    /// Copy standard input onto a unit, and flush it
    Write(write::WriteArgs),
    /// Make units into block devices, such as /dev/nd0
    Attach(attach::AttachArgs),
    /// Flush attached units, and remove their devices
    Detach(attach::DetachArgs),
    /// Flush and close the units of a diskless machine that is about to go off
    Shutdown,
    /// Drop what this machine has cached of public units
    Flush,
    /// Show the attached units
    Status(attach::StatusArgs),
    /// Change the RDMA paths of an attached unit while it runs
    #[command(subcommand)]
    Path(attach::PathCommand),
    /// Serve a unit as NBD on a Unix socket, for qemu or fio
    Export(export::ExportArgs),
    /// Measure a unit's speed
    Bench(bench::BenchArgs),
    /// Print a script that completes this command line
    Completions { shell: clap_complete::Shell },
}

fn run(Arguments { target, command }: Arguments) -> Result<()> {
    match command {
        Command::List(args) => list::list(&target, &args),
        Command::Read(args) => read::read(&target, &args),
        Command::Write(args) => write::write(&target, &args),
        Command::Attach(args) => attach::attach(target, args),
        Command::Detach(args) => attach::detach(args),
        Command::Shutdown => attach::shut_down(),
        Command::Flush => Ok(writeln!(io::stdout(), "{}", nd_sys::caches::flush_public_units()?)?),
        Command::Status(args) => attach::status(args),
        Command::Path(command) => attach::path(&target, command),
        Command::Export(args) => export::export(&target, args),
        Command::Bench(args) => bench::bench(&target, &args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "nd-client", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

fn main() -> ExitCode {
    nd_sys::exit_on_panic(nd_client::console::say);
    let Err(error) = run(Arguments::parse()) else { return ExitCode::SUCCESS };
    // Whoever closed the pipe has had all that it wanted.
    if error
        .downcast_ref::<io::Error>()
        .is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe)
    {
        let _ = writeln!(io::stderr(), "nd-client: {}", nd_sys::explain(error.as_ref()));
    }
    ExitCode::FAILURE
}

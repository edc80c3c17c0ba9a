//! `attach`, `detach` and `status`: units as block devices of this machine.
//!
//! `attach` forks a daemon. Its first thread makes and removes the devices and answers their control sockets, and
//! each unit has a thread of its own for I/O. The daemon's parent starts another if it is killed.

mod control;
mod daemon;
mod driver;
mod kernel_nbd;
mod node;
mod path;
mod priority;
mod process;
mod public;
mod shutdown;
mod unit;

pub use path::{PathCommand, path};

use crate::disk::WhenFull;
use crate::recovery::RecoveryRecord;
use crate::target::{Target, parse_seconds};
use crate::unit_spec::{AccessArgs, UnitSpec};
use anyhow::{Context, Result, bail, ensure};
use control::{Reply, Request, State, UnitStatus};
use nd_base::{UnitName, human_size};
use std::io::{self, Write};
use std::time::Duration;

/// The arguments of `nd-client attach`.
#[derive(clap::Args, Debug)]
pub struct AttachArgs {
    /// The units, as in nd0 or ndp0. nd0=NAME is the device NAME of an RNBD server
    #[arg(required = true, value_name = "UNIT")]
    units: Vec<UnitSpec>,
    #[command(flatten)]
    access: AccessArgs,
    /// The kernel driver that shows the devices
    #[arg(long, value_enum, default_value_t)]
    driver: driver::Choice,
    #[command(flatten)]
    policy: Policy,
}

#[derive(clap::Args, Clone, Copy, Debug)]
struct Policy {
    /// What to do when the server's version changes, or a unit has been restored or taken by another writer
    #[arg(long, value_enum, default_value_t, value_name = "ACTION")]
    on_version_change: OnVersionChange,
    /// How often to drop what is cached of public units, unasked
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds, default_value = "3600")]
    flush_every: Duration,
    /// What becomes of a write that the server has no room for [default: wait with --on-version-change reboot, else fail]
    #[arg(long, value_enum, value_name = "ACTION")]
    when_full: Option<WhenFull>,
}

impl Policy {
    /// Whether the machine runs from the units.
    fn is_diskless(self) -> bool {
        self.on_version_change == OnVersionChange::Reboot
    }

    fn waits_when_full(self) -> bool {
        self.when_full.map_or(self.is_diskless(), |action| action == WhenFull::Wait)
    }
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq)]
enum OnVersionChange {
    /// Fail the units' I/O, and say why
    #[default]
    Fail,
    /// Reboot at once, without syncing. For a machine that boots from the units: SIGTERM detaches nothing
    Reboot,
}

/// The arguments of `nd-client detach`.
#[derive(clap::Args, Debug)]
pub struct DetachArgs {
    /// The units, as in nd0 or ndp0
    #[arg(required = true, value_name = "UNIT")]
    units: Vec<UnitName>,
}

/// The arguments of `nd-client status`.
#[derive(clap::Args, Debug)]
pub struct StatusArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Returns once every device is usable. The process must have only one thread.
pub fn attach(target: Target, mut args: AttachArgs) -> Result<()> {
    need_root(
        "attach makes block devices, so it needs root: run it with sudo, or use `nd-client export`, which needs none",
    )?;
    args.units.sort();
    args.units.dedup();
    if let Some([one, other]) = args.units.windows(2).find(|pair| pair[0].unit == pair[1].unit) {
        bail!("{one} and {other} would be the same device: give each a unit of its own");
    }
    for spec in &args.units {
        spec.check(&target)?;
    }
    process::fork_daemon(|caller| {
        // A daemon with no caller replaces one that was killed, and has only what that one still had.
        if caller.fd().is_none() {
            args.units.retain(|spec| RecoveryRecord::of(spec.unit).is_some());
        }
        daemon::run(target.clone(), &args, caller)
    })
}

/// Flushes the units and removes their devices. It goes on past a unit that cannot be detached.
pub fn detach(args: DetachArgs) -> Result<()> {
    need_root("detach removes block devices, so it needs root: run it with sudo")?;
    let failures = args.units.into_iter().filter_map(|unit| detach_one(unit).err());
    let failures: Vec<String> = failures.map(|error| format!("{error:#}")).collect();
    ensure!(failures.is_empty(), failures.join("; "));
    Ok(())
}

fn detach_one(unit: UnitName) -> Result<()> {
    let dev = node::Dev::open()?;
    let Some(Reply::Status(status)) = control::ask(unit, Request::Status, None)? else {
        dev.remove_stale()?;
        ensure!(
            RecoveryRecord::of(unit).is_none(),
            "the daemon of {unit} was killed: run `nd-client attach {unit}` to take it over first"
        );
        bail!("{unit} is not attached: `nd-client status` lists the units that are");
    };
    ensure!(
        status.kernel_device.is_some(),
        "{unit} is still being attached: interrupt that command"
    );
    // The wait for the server happens here, so that the daemon goes on answering others.
    let held = dev.hold(unit)?;
    let synced = held.sync_all();
    if let Some(Reply::Failed(reason)) = control::ask(unit, Request::Detach, Some(held))? {
        bail!(reason);
    }
    synced.with_context(|| {
        format!("{unit} is detached, but its last writes may be lost: see the server's log")
    })
}

/// Flushes and closes every unit, for a machine that is about to go off. Goes on past one that cannot be closed.
pub fn shut_down() -> Result<()> {
    need_root("shutdown closes attached units, so it needs root: run it with sudo")?;
    shutdown::check_root_is_read_only()?;
    let mut failures: Vec<String> = Vec::new();
    for unit in node::all_units() {
        match control::ask(unit, Request::Shutdown, None) {
            Ok(Some(Reply::Failed(reason))) => failures.push(reason),
            Ok(_) => {}
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    ensure!(failures.is_empty(), failures.join("; "));
    Ok(())
}

/// Prints every attached unit, and its RDMA paths.
pub fn status(args: StatusArgs) -> Result<()> {
    need_root("status asks the daemons of attached units, so it needs root: run it with sudo")?;
    let mut units: Vec<UnitStatus> = Vec::new();
    for unit in node::all_units() {
        if let Some(Reply::Status(status)) = control::ask(unit, Request::Status, None)? {
            units.push(*status);
        } else if RecoveryRecord::of(unit).is_some() {
            let fault = Some(format!(
                "its daemon was killed: run `nd-client attach {unit}` to take it over"
            ));
            units.push(UnitStatus {
                state: State::Waiting,
                fault,
                pid: 0,
                ..UnitStatus::attaching(unit)
            });
        }
    }
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::json!({ "units": units }))?);
    }
    if units.is_empty() {
        return Ok(writeln!(out, "no unit is attached")?);
    }
    let mut row = |[unit, device, size, server, transport, state]: [&str; 6]| {
        writeln!(out, "{unit:<6} {device:<13} {size:<10} {server:<21} {transport:<9} {state}")
    };
    row(["UNIT", "DEVICE", "SIZE", "SERVER", "TRANSPORT", "STATE"])?;
    for status in &units {
        let state = match &status.fault {
            Some(fault) => format!("{}: {fault}", status.state),
            None => status.state.to_string(),
        };
        let cells = [
            Some(status.unit.to_string()),
            status.kernel_device.as_ref().map(|path| path.display().to_string()),
            status.size.map(human_size),
            status.server.clone(),
            status.transport.map(|transport| transport.to_string()),
            Some(state),
        ];
        row(cells.each_ref().map(|cell| cell.as_deref().unwrap_or("-")))?;
    }
    Ok(path::print_table(&mut out, &units)?)
}

fn need_root(otherwise: &'static str) -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), otherwise);
    Ok(())
}

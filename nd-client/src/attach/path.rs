//! `nd-client path`, and the paths in `nd-client status`.

use super::control::{self, Reply, Request, UnitStatus};
use super::need_root;
use crate::paths::{PathChange, PathPolicy, PathSpec, PathState, PathStatus};
use crate::target::Target;
use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use nd_base::{UnitName, human_size};
use std::io::{self, Write};
use std::time::{Duration, Instant};

/// How long a new path has to connect, with no `--timeout`.
const ADD_TIMEOUT: Duration = Duration::from_secs(20);
const ASK_EVERY: Duration = Duration::from_millis(50);

/// The subcommands of `nd-client path`.
#[derive(clap::Subcommand, Debug)]
pub enum PathCommand {
    /// Add a path to the unit's server, and wait until it is connected
    Add(PathArgs),
    /// Close a path, once the requests on it are answered
    Remove(PathArgs),
    /// Choose which path takes each request
    Policy {
        /// The attached unit, as in nd0
        unit: UnitName,
        /// Which path takes each request
        policy: PathPolicy,
    },
}

#[derive(clap::Args, Debug)]
pub struct PathArgs {
    /// The attached unit, as in nd0
    unit: UnitName,
    /// The server's address, after this machine's if that matters
    #[arg(value_name = "[SRC,]DST[:PORT]")]
    route: PathSpec,
}

/// Changes the RDMA paths of an attached unit. `--timeout` bounds the wait for a new path.
pub fn path(target: &Target, command: PathCommand) -> Result<()> {
    need_root("path changes an attached unit, so it needs root: run it with sudo")?;
    match command {
        PathCommand::Add(PathArgs { unit, route }) => {
            add(unit, route, target.timeout.unwrap_or(ADD_TIMEOUT))
        }
        PathCommand::Remove(PathArgs { unit, route }) => change(unit, PathChange::Remove(route)),
        PathCommand::Policy { unit, policy } => change(unit, PathChange::Policy(policy)),
    }
}

fn ask(unit: UnitName, request: Request) -> Result<Reply> {
    match control::ask(unit, request, None)? {
        None => bail!("{unit} is not attached: `nd-client status` lists the units that are"),
        Some(Reply::Failed(reason)) => bail!("{unit}: {reason}"),
        Some(answer) => Ok(answer),
    }
}

fn change(unit: UnitName, change: PathChange) -> Result<()> {
    ask(unit, Request::Path(change))?;
    Ok(())
}

/// The wait happens here, so that the daemon goes on answering others.
fn add(unit: UnitName, path: PathSpec, timeout: Duration) -> Result<()> {
    change(unit, PathChange::Add(path))?;
    let deadline = Instant::now() + timeout;
    loop {
        let Reply::Status(status) = ask(unit, Request::Status)? else {
            bail!("the daemon of {unit} gave no status: use the nd-client that attached it")
        };
        let added = status.paths.iter().rfind(|known| path.matches(known.route()));
        let added =
            added.with_context(|| format!("{unit}: {path} was removed meanwhile: add it again"))?;
        if added.state == PathState::Connected {
            return Ok(());
        } else if added.state == PathState::Foreign || Instant::now() >= deadline {
            change(unit, PathChange::Remove(added.route().into()))?;
            bail!(
                "{unit}: {path} was not added: {}",
                added.error.as_deref().unwrap_or("nothing answers there, so check the address, and that the server offers RDMA on it")
            );
        }
        std::thread::sleep(ASK_EVERY);
    }
}

pub(super) fn print_table(out: &mut impl Write, units: &[UnitStatus]) -> io::Result<()> {
    for status in units {
        let Some(policy) = status.path_policy.and_then(|policy| policy.to_possible_value()) else {
            continue;
        };
        writeln!(out, "\nRDMA paths of {} ({}):", status.unit, policy.get_name())?;
        let heading = [
            "PATH",
            "READS",
            "READ",
            "WRITES",
            "WRITTEN",
            "IN FLIGHT",
            "FAILOVERS",
            "LATENCY",
            "STATE",
        ];
        for row in [heading.map(String::from)].into_iter().chain(status.paths.iter().map(cells)) {
            let [path, numbers @ .., state] = &row;
            write!(out, "  {path:<33}")?;
            for number in numbers {
                write!(out, " {number:>9}")?;
            }
            writeln!(out, "  {state}")?;
        }
    }
    Ok(())
}

fn cells(path: &PathStatus) -> [String; 9] {
    let state = format!("{:?}", path.state).to_lowercase();
    [
        PathSpec::from(path.route()).to_string(),
        path.reads.to_string(),
        human_size(path.read_bytes),
        path.writes.to_string(),
        human_size(path.written_bytes),
        path.in_flight.to_string(),
        path.failovers.to_string(),
        path.latency_us.map_or("-".into(), |micros| format!("{micros} us")),
        path.error.as_ref().map_or(state.clone(), |error| format!("{state}: {error}")),
    ]
}

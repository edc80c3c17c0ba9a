//! The operator's command: checks tables, and changes and shows a running nd-server.
#![forbid(unsafe_code)]

mod accept;
mod bars;
mod check;
mod clones;
mod doctor;
mod image;
mod init;
mod key;
mod machines;
mod name_conflict;
mod output;
mod pools;
mod spans;
mod status;
mod sun;
mod table;
mod top;

use anyhow::{Context, Result, bail};
use clap::{Args, CommandFactory, Parser, Subcommand, error::ErrorKind};
use nd_control::{Defaults, Reply, Request, images::ImageRequest};
use partition_table::{Command, printable, read_text};
use std::{
    env, io,
    path::{Path, PathBuf},
    process::ExitCode,
};

/// Checks nd's table, and changes and shows a running nd-server.
///
/// A change applies whole or not at all, and outlasts a restart of the server.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The server's control socket [default: /run/nd/control.sock for root, else ~/.local/state/nd/control.sock]
    #[arg(long, value_name = "SOCKET", env = "ND_CONTROL", global = true)]
    control: Option<PathBuf>,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Give a client a unit, or replace the one that it has
    User(UserWords),
    /// Give a client, or every machine of a subnet, a copy-on-write view of a public unit
    Clone {
        /// An address, host name, MAC or subnet
        client: String,
        /// 0 to 63
        unit: String,
        #[arg(value_name = "ndpN")]
        base: String,
        /// keep (the default) or reset, to start clean at each boot; swap=SIZE, for an empty nd1 too; quota=SIZE, the most room that it may take; sync
        #[arg(value_name = "OPTION")]
        options: Vec<String>,
    },
    #[command(flatten)]
    Images(clones::ImageAction),
    /// Give a client its Ethernet address
    Ether {
        client: String,
        /// As in 8:0:20:1:1:a3
        mac: String,
        /// Most packets in a window of Sun's protocol
        maxpacks: Option<String>,
    },
    /// Give a client further addresses
    Alias {
        client: String,
        #[arg(value_name = "ADDRESS", required = true)]
        addresses: Vec<String>,
    },
    /// Admit a client on NVMe only under this host NQN
    Hostnqn {
        client: String,
        /// What its /etc/nvme/hostnqn holds, or any
        nqn: String,
    },
    /// Start serving
    Son,
    /// Stop serving: clients wait
    Soff,
    /// Stop serving and empty the table, keeping its version
    Clear,
    /// Print the table's version, or set it, which makes running clients reboot
    Version {
        #[arg(value_name = "N", allow_negative_numbers = true)]
        number: Option<String>,
    },
    /// Apply the commands on standard input as one change
    #[command(name = "-")]
    Script,
    /// Replace the effective table with the server's table file
    Reload,
    /// Say that the disk which the server has found in place of another is the right one
    Accept(accept::AcceptFlags),
    /// On a server, make every client drop its cached public blocks; on a client, drop this machine's
    Flush,
    /// Print the effective table as an nd.local
    Dump,
    /// Show the server's units, clients and counters
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the machines that own clones, with their MACs, and those that wait for one
    Machines {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show what each client is doing, live
    Top(top::TopFlags),
    /// Give a client a key, which it must then prove, and print it
    Key(key::KeyFlags),
    /// Show and mend mirrored units
    #[command(subcommand)]
    Pool(pools::Action),
    /// Make and show units that span several servers, on their map server
    #[command(subcommand)]
    Span(spans::Action),
    /// Write a first table for a disk or folder; needs no server
    Init(init::InitFlags),
    /// Check free room, privileges, ports, MTU, memlock, RDMA and kernel modules, and say what to do about each
    Doctor,
    /// Print a script that completes this command line
    Completions {
        shell: clap_complete::Shell,
        /// The name to complete
        #[arg(long, default_value = "ndctl", value_parser = ["ndctl", "nd-ctl"])]
        name: String,
    },
    /// Make images for machines to boot from
    #[command(subcommand)]
    Image(image::Action),
    /// Write a Sun-2's boot blocks to sectors 1 to 15 of a public unit
    InstallBoot(sun::InstallFlags),
    /// Check a table and draw its disks; needs no server
    Check {
        file: PathBuf,
        /// Print the resolved table as JSON, in 512-byte sectors
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
#[command(allow_negative_numbers = true)]
struct UserWords {
    /// An address, host name or MAC, or 0 for a public unit
    client: String,
    /// 0 to 63
    unit: String,
    /// A file, a block device, or rbd:POOL/IMAGE
    device: String,
    /// Sectors, or bytes with K, M, G or T; auto takes free space, and -1 follows the last unit given
    offset: String,
    /// Sectors, or bytes with K, M, G or T; -1 is the whole device
    size: String,
    /// The N of the server's name ndlN, or -1 for none
    local: String,
    /// sync; mirror=ADDR,ADDR..., the servers that have its legs; group, for spanned units; or a number of packets in a window of Sun's protocol
    #[arg(value_name = "OPTION")]
    options: Vec<String>,
}

fn main() -> ExitCode {
    let arguments: Arguments =
        Arguments::try_parse().unwrap_or_else(|usage| exit_with_usage(&usage));
    run(arguments).unwrap_or_else(|error| {
        output::print_errors("", &[nd_sys::explain(error.as_ref())]);
        ExitCode::FAILURE
    })
}

fn exit_with_usage(usage: &clap::Error) -> ! {
    if usage.use_stderr()
        && let Some(other) = name_conflict::find()
    {
        let hint: String = format!(
            "this is the ndctl of the nd disk server; another, perhaps for NVDIMMs, is {other:?}"
        );
        output::print_errors("", &[hint]);
    }
    usage.exit()
}

fn run(Arguments { control, action }: Arguments) -> Result<ExitCode> {
    let is_server = control.is_some() || Defaults::control_to_ask().exists();
    let socket = control.clone().unwrap_or_else(Defaults::control_to_ask);
    let succeeded = |()| ExitCode::SUCCESS;
    let mut flushes_after = false;
    let request = match &action {
        Action::Flush if is_server => Request::Flush,
        Action::Flush => {
            output::print(&(nd_sys::caches::flush_public_units()? + "\n"))?;
            return Ok(ExitCode::SUCCESS);
        }
        Action::Image(action) => return image::run(action),
        Action::Top(flags) => return top::run(&socket, flags).map(succeeded),
        Action::Key(flags) => return key::run(&socket, flags).map(succeeded),
        Action::Pool(action) => return pools::run(&socket, action),
        Action::Span(action) => return spans::run(&socket, action).map(succeeded),
        Action::Init(flags) => return init::run(flags).map(succeeded),
        Action::InstallBoot(flags) => return sun::install(&socket, flags).map(succeeded),
        Action::Doctor => return doctor::run(&socket),
        Action::Completions { shell, name } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), name, &mut script);
            return output::print(&String::from_utf8_lossy(&script)).map(succeeded);
        }
        Action::Check { file, json } => return check::run(file, *json),
        Action::User(UserWords { client, unit, device, offset, size, local, options }) => {
            command("user", [client, unit, device, offset, size, local].into_iter().chain(options))?
        }
        Action::Clone { client, unit, base, options } => {
            command("clone", [client, unit, base].into_iter().chain(options))?
        }
        Action::Images(action) => {
            action.confirm(&socket)?;
            Request::Images(action.request()?)
        }
        Action::Ether { client, mac, maxpacks } => {
            command("ether", [client, mac].into_iter().chain(maxpacks))?
        }
        Action::Alias { client, addresses } => {
            command("alias", [client].into_iter().chain(addresses))?
        }
        Action::Hostnqn { client, nqn } => command("hostnqn", [client, nqn])?,
        Action::Son => command("son", [])?,
        Action::Soff => command("soff", [])?,
        Action::Clear => command("clear", [])?,
        Action::Version { number: Some(number) } => command("version", [number])?,
        Action::Script => {
            let (text, has_flush) = read_script()?;
            flushes_after = has_flush;
            if flushes_after && text.trim().is_empty() {
                return run(Arguments { control, action: Action::Flush });
            }
            Request::Script { text, folder: working_folder()? }
        }
        Action::Accept(flags) => Request::Accept(flags.request()?),
        Action::Reload => Request::Reload,
        Action::Dump => Request::Dump,
        Action::Status { .. } | Action::Machines { .. } | Action::Version { number: None } => {
            Request::Status
        }
    };
    let opened = match &request {
        Request::Images(ImageRequest::Publish { file, .. }) => Some(clones::open_image(file)?),
        _ => None,
    };
    show(nd_control::ask_with_file(&socket, &request, opened.as_ref())?, action)?;
    if flushes_after {
        run(Arguments { control: Some(socket), action: Action::Flush })
    } else {
        Ok(ExitCode::SUCCESS)
    }
}

/// Reads standard input, and says whether it has a `flush`. That is no command of the table, so its lines are left blank.
fn read_script() -> Result<(String, bool)> {
    let text = read_text(io::stdin().lock()).map_err(|error| {
        anyhow::anyhow!("cannot read standard input ({error}): give it lines of a table")
    })?;
    let is_flush = |line: &str| {
        line.split('#').next().is_some_and(|words| words.trim().eq_ignore_ascii_case("flush"))
    };
    let lines: Vec<&str> =
        text.lines().map(|line| if is_flush(line) { "" } else { line }).collect();
    Ok((lines.join("\n"), text.lines().any(is_flush)))
}

/// Prints the server's reply in the form that `action` asks for. A refusal is an error.
fn show(reply: Reply, action: Action) -> Result<()> {
    match (reply, action) {
        (Reply::Done { warnings }, _) => output::print_errors("warning: ", &warnings),
        // It may have accepted the image store before it was refused, so "nothing was changed" could be false.
        (Reply::Refused { errors, .. }, Action::Accept(_)) => bail!(errors.join("; ")),
        (Reply::Refused { errors, warnings }, _) => {
            output::print_errors("warning: ", &warnings);
            output::print_errors("", &errors);
            bail!("nothing was changed");
        }
        (Reply::Said(text), _) => {
            text.lines().try_for_each(|line| output::print(&(printable(line) + "\n")))?
        }
        (Reply::Pools(_) | Reply::Spans(_), _) => {
            bail!("the server gave the wrong answer: use the ndctl of its release")
        }
        (Reply::Table(text), _) => output::print(&text)?,
        (Reply::Status(status), Action::Version { .. }) => {
            output::print(&format!("{}\n", status.version))?
        }
        (Reply::Status(status), Action::Status { json: true }) => output::print_json(&status)?,
        (Reply::Status(status), Action::Machines { json: true }) => {
            output::print_json(&status.known_machines)?
        }
        (Reply::Status(status), Action::Machines { json: false }) => {
            output::print(&machines::describe(&status.known_machines))?
        }
        (Reply::Status(status), _) => output::print(&status::describe(&status))?,
    }
    Ok(())
}

/// Words that are no command of the table are wrong usage, whether or not there is a server.
fn command<'a>(name: &str, arguments: impl IntoIterator<Item = &'a String>) -> Result<Request> {
    let words: Vec<String> =
        [name.to_owned()].into_iter().chain(arguments.into_iter().cloned()).collect();
    let needs_folder =
        name == "user" && words.get(3).is_some_and(|device| Path::new(device).is_relative());
    let folder = if needs_folder { working_folder()? } else { "/".into() };
    if let Err(errors) = Command::parse(&words, &folder) {
        let mut program = Arguments::command();
        program.build();
        let mut usage = program.find_subcommand(name).unwrap_or(&program).clone();
        usage.error(ErrorKind::InvalidValue, errors.join("\nerror: ")).exit();
    }
    Ok(Request::Command { words, folder })
}

fn working_folder() -> Result<PathBuf> {
    let folder = env::current_dir().ok().filter(|folder| folder.to_str().is_some());
    folder.context("the working folder is gone, or its name is not UTF-8: change to another")
}

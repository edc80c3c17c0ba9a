//! The nd-server program: its settings, signals and control socket.

use super::account::{self, Account};
use super::daemon::{self, PidFile, Starting};
use super::{Admin, StateDir};
use crate::backends::search::SearchPath;
use crate::config::{ConfigError, Flags};
use crate::web;
use crate::{Listen, Options, Sockets};
use anyhow::{Context, Result, bail};
use nd_control::{Defaults, Listener};
use nd_sys::probe::Prober;
use nix::sys::{
    resource::{Resource, getrlimit, setrlimit},
    signal::{SigSet, Signal},
};
use std::{
    env, io,
    process::ExitCode,
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError, SyncSender},
    },
    thread,
    time::Duration,
};
use tracing::{error, info};

/// Between tries at the units that are offline.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// Runs nd-server with the arguments of this process, until a signal ends it.
pub fn main() -> ExitCode {
    // A log that cannot be written must not end the server, and reporting that would panic.
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    // Not through the log, which the thread may have been writing.
    nd_sys::exit_on_panic(|line| {
        drop(io::Write::write_fmt(&mut io::stderr(), format_args!("{line}\n")))
    });
    let defaults = Defaults::for_this_user();
    let errors = match Flags::load(env::args_os().collect(), &defaults) {
        Ok(flags) => match run(flags, defaults) {
            Ok(()) => return ExitCode::SUCCESS,
            Err(error) => vec![format!("{error:#}")],
        },
        Err(ConfigError::Usage(usage)) => usage.exit(),
        Err(ConfigError::File(errors)) => errors,
    };
    errors.iter().for_each(|error| error!("{error}"));
    ExitCode::FAILURE
}

fn run(flags: Flags, defaults: Defaults) -> Result<()> {
    if let Some(shell) = flags.completions {
        let mut script = Vec::new();
        clap_complete::generate(
            shell,
            &mut <Flags as clap::CommandFactory>::command(),
            "nd-server",
            &mut script,
        );
        return Ok(io::Write::write_all(&mut io::stdout(), &script)?);
    }
    let state_dir = flags.state_dir.unwrap_or(defaults.state_dir);
    let control = flags.control.unwrap_or(defaults.control);
    let needs_table = flags.table.is_some() || flags.dev_search_path.is_none();
    let table = flags.table.unwrap_or(defaults.table);
    let nbd_tls = flags.stock.tls().map_err(anyhow::Error::msg)?;
    let group = flags.control_group.as_deref().map(account::group_id).transpose()?;
    let local_folder = match (flags.local_units.as_deref(), &flags.user) {
        (Some("off" | "false"), _) | (None, Some(_)) => None,
        (Some(_), Some(_)) => bail!(
            "local units need root for as long as the server runs: leave out --user or --local-units"
        ),
        (None | Some("on" | "true"), _) => Some("/dev".into()),
        (Some(folder), _) => Some(std::path::absolute(folder)?),
    };
    let account = flags.user.map(|name| Account::enter(&name, &state_dir, &control)).transpose()?;
    let state = StateDir::lock(&state_dir)?;
    Listener::make_way(&control)?;
    let starting =
        flags.daemon.then(|| Starting::detach(&state_dir.join("nd-server.log"))).transpose()?;
    let pid_file = flags.pid_file.or_else(|| flags.daemon.then(|| state_dir.join("nd-server.pid")));
    let own_files = [table.clone(), flags.config.unwrap_or(defaults.config)];
    let own_files = own_files
        .into_iter()
        .chain(pid_file.clone())
        .chain(flags.stock.nbd_tls_key.clone())
        .collect();
    let search_path = flags.dev_search_path.map(|pattern| {
        SearchPath::new(&pattern, &state_dir, own_files).map_err(|error| {
            anyhow::anyhow!("cannot search {pattern:?} ({error}): give --dev-search-path a folder")
        })
    });
    let search_path = search_path.transpose()?;
    let _pid_file = pid_file.map(PidFile::write).transpose()?;

    // Before any thread, so that all inherit it and only `wait` below takes them.
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    // Each device and each writer takes a descriptor. If the limit stays low, the open that meets it says so.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));

    if let Some(name) = &flags.ceph_user {
        store::ceph::set_user(name);
    }
    let usual = rtrs::ServerConfig::default();
    let rdma_limits = rtrs::ServerConfig {
        queue_depth: flags.rdma_queue_depth.unwrap_or(usual.queue_depth),
        max_io_size: flags.rdma_io_size.unwrap_or(usual.max_io_size),
        max_sessions_per_address: flags
            .rdma_sessions
            .map_or(usual.max_sessions_per_address, usize::from),
        ..usual
    };
    let nd_port = match flags.udp {
        Some(Listen::At(address)) => address.port(),
        Some(Listen::Off) => 0,
        Some(Listen::On) | None => nd_proto::UDP_PORT,
    };
    let boot = flags.boot.config(&state_dir, &flags.interface, nd_port);
    let options = Options {
        state_dir,
        threads: flags.threads,
        interfaces: flags.interface,
        raw_ip: flags.ip,
        classic: flags.classic,
        udp: flags.udp,
        rdma: flags.rdma,
        rdma_limits,
        nbd: flags.stock.nbd,
        nvme_tcp: flags.stock.nvme_tcp,
        nvme_rdma: flags.stock.nvme_rdma,
        nbd_tls,
        strangers: flags.strangers.unwrap_or(true),
        search_path,
    };

    // All that may need privilege. None of it starts a thread.
    let sockets = Sockets::bind(&options)?;
    let prober = Prober::default();
    let boot = boot.map(nd_boot::net::bind).transpose()?;
    let page = match flags.http {
        Some(Listen::At(address)) => Some(web::bind(address)?),
        Some(Listen::On) => Some(web::bind(web::DEFAULT_ADDRESS)?),
        Some(Listen::Off) | None => None,
    };
    let listener = Listener::reserve(&control)?;
    group.map(|group| listener.share_with(group)).transpose()?;
    account.map(Account::give_up_root).transpose()?;

    let admin = Admin::start(state, &table, needs_table, options, sockets, prober, local_folder)?;
    let admin = Arc::new(admin);
    boot.map(|bound| bound.serve(admin.clone())).transpose()?;
    page.map(|page| web::start(page, admin.clone())).transpose()?;
    admin.watch_disks().context("cannot start a thread")?;
    let reloads = keep_house(admin.clone()).context("cannot start a thread")?;
    let answering = admin.clone();
    listener
        .serve(move |request, file| answering.answer(request, file))
        .context("cannot start a thread")?;
    info!("ready, with the control socket {control:?}");
    starting.map(Starting::ready).transpose()?;
    daemon::notify("READY=1");

    loop {
        match signals.wait()? {
            // A full queue holds a reload that has yet to read the file.
            Signal::SIGHUP => drop(reloads.try_send(())),
            signal => {
                info!("ending on {signal}");
                daemon::notify("STOPPING=1");
                admin.stop();
                return Ok(());
            }
        }
    }
}

/// Reloads when told to, and retries meanwhile. Either may wait long, which must not hold up SIGTERM.
fn keep_house(admin: Arc<Admin>) -> io::Result<SyncSender<()>> {
    let (reloads, asked) = mpsc::sync_channel(1);
    thread::Builder::new().name("admin".into()).spawn(move || {
        loop {
            match asked.recv_timeout(RETRY_INTERVAL) {
                Ok(()) => admin.reload(),
                Err(RecvTimeoutError::Timeout) => {
                    admin.review_locals();
                    admin.retry();
                    admin.review_spans();
                    admin.tidy_library();
                    nd_sys::trim_heap();
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    })?;
    Ok(reloads)
}

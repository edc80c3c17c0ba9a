//! The nd-server program: its settings, signals and control socket.

mod account;
mod daemon;

use crate::admin::{Admin, StateDir};
use crate::backends::Backends;
use crate::backends::search::SearchPath;
use crate::config::{ConfigError, Flags};
use crate::doors::listening::Sockets;
use crate::doors::{self, Protocol};
use crate::model::backend::Backend;
use crate::web;
use crate::{Listen, Options, StartError};
use account::Account;
use anyhow::{Context, Result, bail};
use daemon::{PidFile, Starting};
use nd_base::Transport;
use nd_control::{Defaults, Listener};
use nd_sys::probe::Prober;
use nix::sys::{
    resource::{Resource, getrlimit, setrlimit},
    signal::{SigSet, Signal},
};
use std::ffi::OsString;
use std::net::SocketAddr;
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
const NO_THREAD: &str = "cannot start a thread, so raise this user's limit on processes";

/// Runs nd-server with the arguments of this process, until a signal ends it.
pub fn main() -> ExitCode {
    Program::new().run()
}

/// The nd-server program, to which a program of your own can add parts before it runs it.
#[must_use]
pub struct Program {
    protocols: Vec<Box<dyn Protocol>>,
    /// Beyond those that are built in.
    backends: Vec<Arc<dyn Backend>>,
}

impl Default for Program {
    fn default() -> Self {
        Self::new()
    }
}

impl Program {
    /// nd-server as it is shipped.
    pub fn new() -> Self {
        Self { protocols: doors::built_in(), backends: Vec::new() }
    }

    /// Adds a protocol, with its flags, its keys of `nd.toml`, its line in status and its metrics.
    pub fn door(mut self, protocol: impl Protocol + 'static) -> Self {
        self.protocols.push(Box::new(protocol));
        self
    }

    /// Adds a backend, which is asked after those that are built in.
    pub fn backend(mut self, backend: impl Backend + 'static) -> Self {
        self.backends.push(Arc::new(backend));
        self
    }

    /// Runs with the arguments of this process, until a signal ends it.
    pub fn run(self) -> ExitCode {
        self.run_with(env::args_os().collect())
    }

    /// As [`Program::run`], with `arguments` that start with the program's name. It takes over the process's log,
    /// signals and panics, so call it once.
    pub fn run_with(self, arguments: Vec<OsString>) -> ExitCode {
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
        let errors: Vec<String> = match Flags::load_for(&self.protocols, arguments, &defaults) {
            Ok(flags) => match run(self, flags, defaults) {
                Ok(()) => return ExitCode::SUCCESS,
                Err(error) => vec![nd_sys::explain(error.as_ref())],
            },
            Err(ConfigError::Usage(usage)) => usage.exit(),
            Err(ConfigError::File(errors)) => errors,
        };
        for error in errors {
            error!("{error}");
        }
        ExitCode::FAILURE
    }
}

fn run(program: Program, flags: Flags, defaults: Defaults) -> Result<()> {
    let Program { mut protocols, backends: added_backends } = program;
    if let Some(shell) = flags.completions {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Flags::command(&protocols), "nd-server", &mut script);
        return Ok(io::Write::write_all(&mut io::stdout(), &script)?);
    }
    let state_dir = flags.state_dir.unwrap_or(defaults.state_dir);
    let control = flags.control.unwrap_or(defaults.control);
    let needs_table = flags.table.is_some() || flags.dev_search_path.is_none();
    let table = flags.table.unwrap_or(defaults.table);
    for protocol in &mut protocols {
        protocol.configure(&flags.matches).map_err(anyhow::Error::msg)?;
    }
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
        .chain(protocols.iter().flat_map(|protocol| protocol.secret_files()))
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
    let mut options = Options {
        state_dir,
        threads: flags.threads,
        interfaces: flags.interface,
        strangers: flags.strangers.unwrap_or(true),
        search_path,
        ..Options::default()
    };

    // All that may need privilege. None of it starts a thread.
    let sockets = Sockets::bind(&protocols, options.host()?).map_err(StartError::from)?;
    // Booting machines and the other servers of a pool reach this one on UDP.
    let udp: Option<SocketAddr> = sockets.address_of(Transport::Udp);
    options.udp = Some(udp.map_or(Listen::Off, Listen::At));
    let nd_port: u16 = udp.map_or(0, |address| address.port());
    let boot = flags.boot.config(&options.state_dir, &options.interfaces, nd_port);
    let prober = Prober::default();
    let boot = boot.map(nd_boot::net::bind).transpose()?;
    let page = match flags.http {
        Some(Listen::At(address)) => Some(web::bind(address)?),
        Some(Listen::On) => Some(web::bind(web::DEFAULT_ADDRESS)?),
        Some(Listen::Off) | None => None,
    };
    let listener = Listener::reserve(&control)?;
    if let Some(group) = group {
        listener.share_with(group)?;
    }
    if let Some(account) = account {
        account.give_up_root()?;
    }

    nd_sys::guard_folder(&options.state_dir)?;
    let mut backends = Backends::start(&options.state_dir, options.udp, prober, local_folder)?;
    backends.all.extend(added_backends);
    let admin = Arc::new(Admin::start(state, &table, needs_table, options, sockets, backends)?);
    if let Some(boot) = boot {
        boot.serve(admin.clone())?;
    }
    if let Some(page) = page {
        web::start(page, admin.clone())?;
    }
    admin.watch_disks().context(NO_THREAD)?;
    let reloads = start_maintenance(admin.clone()).context(NO_THREAD)?;
    let answering = admin.clone();
    listener.serve(move |request, file| answering.answer(request, file)).context(NO_THREAD)?;
    info!("ready, with the control socket {control:?}");
    if let Some(starting) = starting {
        starting.ready()?;
    }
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
fn start_maintenance(admin: Arc<Admin>) -> io::Result<SyncSender<()>> {
    let (reloads, asked) = mpsc::sync_channel(1);
    thread::Builder::new().name("admin".into()).spawn(move || {
        loop {
            match asked.recv_timeout(RETRY_INTERVAL) {
                Ok(()) => admin.reload(),
                Err(RecvTimeoutError::Timeout) => {
                    admin.review_locals();
                    admin.retry();
                    admin.review_spans();
                    admin.tidy_images();
                    nd_sys::trim_heap();
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    })?;
    Ok(reloads)
}

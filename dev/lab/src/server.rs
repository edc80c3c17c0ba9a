//! An `nd-server` with a folder of its own.

use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::network::serial_number;
use crate::{Guest, Host, Job, Outcome, Process, Run, Scratch, Signal, program, quote, wait_until};

/// An `nd-server` in a host, in a tool guest or on loopback. Its folder holds the table `nd.local`, `state/` and the disks.
pub struct Server {
    place: Place,
    folder: Scratch,
    control: PathBuf,
    arguments: Vec<String>,
    environment: Vec<(String, PathBuf)>,
    programs: Option<PathBuf>,
    has_own_hosts: bool,
}

enum Place {
    /// With no host, it runs in this process's own network namespace.
    Host(Option<Host>, Option<Process>),
    Guest(Guest, Option<Job>),
}

impl Server {
    /// A server that is not yet started.
    pub fn new(host: &Host) -> Self {
        Self::in_place(Place::Host(Some(host.clone()), None), Scratch::new())
    }

    /// A server that needs no root. It will serve on UDP alone, at the address that comes with it, on 127.0.0.1.
    pub fn on_loopback() -> (Self, SocketAddr) {
        let free = UdpSocket::bind("127.0.0.1:0").and_then(|socket| socket.local_addr());
        let address: SocketAddr = free.expect("a free port on loopback");
        let mut server = Self::in_place(Place::Host(None, None), Scratch::new());
        // The settings of a server that is installed on this machine must not apply.
        server.folder.write("nd.toml", "");
        server.args(&["--config", "nd.toml", "--interface", "lo", "--udp", &address.to_string()]);
        server.args(&["--ip", "off", "--rdma", "off"]);
        (server, address)
    }

    /// A server that will run in a tool guest, as it must for RDMA. Its folder is within [`Guest::shared`].
    pub fn in_guest(guest: &Guest) -> Self {
        let folder = Scratch::new_in(guest.shared());
        let control: PathBuf = format!("/run/nd-control-{}", serial_number()).into();
        Self { control, ..Self::in_place(Place::Guest(guest.clone(), None), folder) }
    }

    fn in_place(place: Place, folder: Scratch) -> Self {
        Self {
            place,
            control: folder.join("control"),
            folder,
            arguments: Vec::new(),
            environment: Vec::new(),
            programs: None,
            has_own_hosts: false,
        }
    }

    /// Adds to its command line, from the next start on.
    pub fn args(&mut self, arguments: &[&str]) -> &mut Self {
        self.arguments.extend(arguments.iter().map(|&argument| argument.to_owned()));
        self
    }

    /// Sets a variable for it and its `ndctl`.
    pub fn env(&mut self, name: &str, value: &Path) -> &mut Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Takes `ndctl`, and from the next start `nd-server`, from `folder`. None is this build's.
    pub fn programs(&mut self, folder: Option<&Path>) -> &mut Self {
        self.programs = folder.map(Path::to_owned);
        self
    }

    /// Makes `text` its `/etc/hosts` and its only name service, on a host. The first call must come before it starts.
    pub fn hosts(&mut self, text: &str) -> &mut Self {
        self.folder.write("hosts", text);
        self.folder.write("nsswitch.conf", "hosts: files\n");
        self.has_own_hosts = true;
        self
    }

    /// The folder that it and its `ndctl` run in.
    pub fn folder(&self) -> &Scratch {
        &self.folder
    }

    /// The path for `ndctl --control`.
    pub fn control_socket(&self) -> &Path {
        &self.control
    }

    /// Makes a disk of zeros, which the table can call `name`.
    pub fn disk(&self, name: &str, bytes: u64) -> PathBuf {
        self.folder.disk(name, bytes)
    }

    /// Writes the table, starts the server and waits until it is ready.
    #[track_caller]
    pub fn start(&mut self, table: &str) {
        self.folder.write("nd.local", table);
        self.restart();
    }

    /// Kills the server if it runs, starts it on the files that it has, and waits until it is ready.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        let mut command = self.command("nd-server");
        command
            .arg("--table")
            .arg(self.folder.join("nd.local"))
            .arg("--state-dir")
            .arg(self.folder.join("state"));
        // Local devices outlive a server that is killed, and belong to the whole machine.
        command.args(["--local-units", "off"]).args(&self.arguments);
        match &mut self.place {
            Place::Host(_, process) => *process = Some(command.start()),
            Place::Guest(guest, job) => *job = Some(guest.spawn(&shell_text(&command))),
        }
        wait_until("nd-server to be ready", || {
            assert!(self.is_running(), "nd-server ended as it started");
            self.try_ndctl(&["status"], "").status == 0
        });
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        wait_until("nd-server to die", || !self.is_running());
    }

    /// Sends `signal`, unless it is not running.
    pub fn signal(&mut self, signal: Signal) {
        match &mut self.place {
            Place::Host(_, Some(process)) => process.signal(signal),
            Place::Guest(_, Some(job)) => job.signal(signal),
            Place::Host(_, None) | Place::Guest(_, None) => {}
        }
    }

    /// False before it is started, and once it has ended.
    pub fn is_running(&mut self) -> bool {
        match &mut self.place {
            Place::Host(_, process) => process.as_mut().is_some_and(Process::is_running),
            Place::Guest(_, job) => job.as_ref().is_some_and(Job::is_running),
        }
    }

    /// Its process, on this machine or in the guest.
    pub fn id(&self) -> u32 {
        match &self.place {
            Place::Host(_, process) => process.as_ref().map(Process::id),
            Place::Guest(_, job) => job.as_ref().map(|job| job.id().cast_unsigned()),
        }
        .expect("the server was started")
    }

    /// What it has printed since it last started.
    pub fn log(&self) -> String {
        match &self.place {
            Place::Host(_, process) => process.as_ref().map(Process::output),
            Place::Guest(_, job) => job.as_ref().map(Job::output),
        }
        .unwrap_or_default()
    }

    /// Runs `ndctl` in the server's folder, insists that it succeeds, and returns its output.
    #[track_caller]
    pub fn ndctl(&self, arguments: &[&str]) -> String {
        self.try_ndctl(arguments, "").success().text()
    }

    /// Runs `ndctl` with `input` on standard input. From a guest, `stdout` and `stderr` each hold both streams.
    #[track_caller]
    pub fn try_ndctl(&self, arguments: &[&str], input: &str) -> Outcome {
        let mut ndctl = self.command("ndctl");
        ndctl.args(arguments);
        let Place::Guest(guest, _) = &self.place else { return ndctl.feed(input.as_bytes()) };
        let command = shell_text(&ndctl);
        let (status, output) = guest.run(&format!("printf %s {} | ({command})", quote(input)));
        Outcome { command, status, stdout: output.clone().into(), stderr: output }
    }

    /// `ndctl status --json`.
    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.ndctl(&["status", "--json"])).expect("the status is JSON")
    }

    fn command(&self, name: &str) -> Command {
        const WITH_OWN_HOSTS: &str =
            r#"for file in hosts nsswitch.conf; do mount --bind $file /etc/$file; done; exec "$@""#;
        let path: PathBuf =
            self.programs.as_ref().map_or_else(|| program(name), |folder| folder.join(name));
        let mut command = match &self.place {
            Place::Host(Some(host), _) if self.has_own_hosts => {
                let mut shell: Command = host.command("sh");
                shell.args(["-ec", WITH_OWN_HOSTS, "sh"]).arg(path);
                shell
            }
            Place::Host(Some(host), _) => host.command(path),
            Place::Host(None, _) | Place::Guest(..) => Command::new(path),
        };
        command
            .current_dir(self.folder.path())
            .arg("--control")
            .arg(&self.control)
            .envs(self.environment.clone());
        command
    }
}

fn shell_text(command: &Command) -> String {
    let words: Vec<_> =
        std::iter::once(command.get_program()).chain(command.get_args()).map(quote).collect();
    let variables: String = (command.get_envs())
        .filter_map(|(name, value)| Some(format!("{}={} ", name.display(), quote(value?))))
        .collect();
    format!(
        "cd {} && {variables}exec {}",
        quote(command.get_current_dir().unwrap_or(Path::new("."))),
        words.join(" ")
    )
}

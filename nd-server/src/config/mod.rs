//! The flags, and `nd.toml`, whose keys are read as flags so that the two cannot drift apart.

mod boot;
mod file;

use crate::doors::flags::{parse_listen, parse_switch};
use crate::doors::{self, Protocol};
use crate::model::listen::Listen;
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches, parser::ValueSource};
use nd_base::Transport;
use nd_control::Defaults;
use std::collections::HashSet;
use std::ffi::OsString;
use std::path::{self, PathBuf};

/// `--help` lists each heading's flags by their `display_order`. A protocol's flag that has none is counted from here.
const PROTOCOLS_DISPLAY_ORDER: usize = 100;

/// Serves disks to diskless machines, over RDMA, TCP, UDP and raw IP.
///
/// Every flag is also a key of nd.toml, and overrides it. SIGHUP reloads the table; SIGTERM ends the server.
#[derive(Debug, Args)]
#[command(version, args_override_self = true)]
pub struct Flags {
    /// Settings [default: /etc/nd/nd.toml for root, else ~/.config/nd/nd.toml, if it is there]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Who may open what [default: /etc/nd/nd.local for root, else ~/.config/nd/nd.local]
    #[arg(long, value_name = "FILE")]
    pub table: Option<PathBuf>,
    /// Keeps the effective table [default: /var/lib/nd for root, else ~/.local/state/nd]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// ndctl's socket [default: /run/nd/control.sock for root, else ~/.local/state/nd/control.sock]
    #[arg(long, value_name = "SOCKET")]
    pub control: Option<PathBuf>,
    /// Go to the background once ready, and log to nd-server.log in the state folder
    #[arg(long)]
    pub daemon: bool,
    /// Write the process's id here [default with --daemon: nd-server.pid in the state folder]
    #[arg(long, value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
    /// Open every file as this user, and keep no privilege after the start
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
    /// Let this group's members use ndctl too
    #[arg(long, value_name = "NAME")]
    pub control_group: Option<String>,
    /// Where to serve the status page, JSON and metrics; on means 127.0.0.1:7081 [default: off]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    pub http: Option<Listen>,
    /// Print a script that completes this command line, and end
    #[arg(long, value_name = "SHELL")]
    pub completions: Option<clap_complete::Shell>,
    /// Serve only on this network interface; may be repeated [default: all]
    #[arg(long, value_name = "NAME")]
    pub interface: Vec<String>,
    /// Where to make the local units ndlN, or off [default: /dev, given the privilege]
    #[arg(long, value_name = "DIR|off", display_order = 30)]
    pub local_units: Option<String>,
    /// Let any RNBD client open the devices and files in this folder, which may end in %SESSNAME% [default: off]
    #[arg(long, value_name = "DIR", display_order = 50)]
    pub dev_search_path: Option<PathBuf>,
    /// Whether machines in no table may read public units, from a directly attached network [default: on]
    #[arg(long, value_name = "on|off", value_parser = parse_switch, display_order = 51)]
    pub strangers: Option<bool>,
    /// The Ceph user, as NAME or client.NAME [default: from ND_CEPH_USER or CEPH_ARGS, else admin]
    #[arg(long, value_name = "NAME", display_order = 52)]
    pub ceph_user: Option<String>,
    /// Threads that carry I/O [default: half of the processors, at most 8]
    #[arg(long, value_name = "N", value_parser = parse_threads, display_order = 53)]
    pub threads: Option<usize>,
    #[command(flatten)]
    pub(crate) boot: boot::BootFlags,
    /// Every flag as it was parsed, from which each protocol takes its own.
    #[arg(skip)]
    pub(crate) matches: ArgMatches,
}

fn parse_threads(text: &str) -> Result<usize, String> {
    const MOST: usize = 256;
    let count = text.parse().ok().filter(|count| (1..=MOST).contains(count));
    count.ok_or_else(|| format!("write a number from 1 to {MOST}"))
}

/// Why the settings could not be loaded.
#[derive(Debug)]
pub enum ConfigError {
    /// The command line is wrong, or asks for the help or the version.
    Usage(clap::Error),
    /// Each error has its remedy, and its file and line if it has them.
    File(Vec<String>),
}

impl Flags {
    /// Reads the command line and `nd.toml`. `arguments` starts with the program's name. Every path comes back absolute.
    pub fn load(arguments: Vec<OsString>, defaults: &Defaults) -> Result<Self, ConfigError> {
        Self::load_for(&doors::built_in(), arguments, defaults)
    }

    /// The whole command line of a server that has `protocols`.
    pub(crate) fn command(protocols: &[Box<dyn Protocol>]) -> Command {
        let command: Command = Command::new("nd-server")
            .next_display_order(PROTOCOLS_DISPLAY_ORDER)
            .args(protocols.iter().flat_map(|protocol| protocol.flags()))
            .next_display_order(0);
        Self::augment_args(command)
    }

    /// As [`Flags::load`], for a server that has `protocols`.
    pub(crate) fn load_for(
        protocols: &[Box<dyn Protocol>],
        arguments: Vec<OsString>,
        defaults: &Defaults,
    ) -> Result<Self, ConfigError> {
        let command: Command = Self::command(protocols);
        check_names(protocols, &command).map_err(|error| ConfigError::File(vec![error]))?;
        let mut flags: Self = Self::parse(&command, &arguments)?;
        let default_file = || defaults.config.exists().then(|| defaults.config.clone());
        if flags.completions.is_none()
            && let Some(file) = flags.config.clone().or_else(default_file)
        {
            let is_given = |flag: &Arg| {
                flags.matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
            };
            let settings =
                file::read_settings(&command, &file, is_given).map_err(ConfigError::File)?;
            let (program, rest) = arguments.split_at(arguments.len().min(1));
            flags = Self::parse(&command, &[program, &settings, rest].concat())?;
        }
        for path in [
            &mut flags.table,
            &mut flags.state_dir,
            &mut flags.control,
            &mut flags.pid_file,
            &mut flags.dev_search_path,
            &mut flags.boot.boot_loaders,
        ]
        .into_iter()
        .flatten()
        {
            *path = path::absolute(&path).map_err(|error| {
                ConfigError::File(vec![format!(
                    "cannot find {path:?} ({error}): give its absolute path"
                )])
            })?;
        }
        Ok(flags)
    }

    fn parse(command: &Command, arguments: &[OsString]) -> Result<Self, ConfigError> {
        let matches =
            command.clone().try_get_matches_from(arguments).map_err(ConfigError::Usage)?;
        let flags: Self = Self::from_arg_matches(&matches).map_err(ConfigError::Usage)?;
        Ok(Self { matches, ..flags })
    }
}

/// Refuses a protocol whose name status could not carry, or whose name or flag is taken.
fn check_names(protocols: &[Box<dyn Protocol>], command: &Command) -> Result<(), String> {
    let mut keys: HashSet<&str> = HashSet::new();
    for key in protocols.iter().map(|protocol| protocol.transport().key()) {
        if !Transport::is_valid_key(key) || !keys.insert(key) {
            return Err(format!(
                "cannot add the protocol {key:?}: give it a name of its own, of up to 32 lower-case letters, digits and hyphens"
            ));
        }
    }
    let mut flags: HashSet<&str> = HashSet::new();
    match command.get_arguments().filter_map(Arg::get_long).find(|name| !flags.insert(name)) {
        Some(name) => Err(format!("the flag --{name} is defined twice: rename the protocol's")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(settings: impl AsRef<[u8]>, flags: &[&str]) -> (PathBuf, Result<Flags, Vec<String>>) {
        let folder = tempfile::tempdir().unwrap();
        let defaults =
            Defaults { config: folder.path().join("nd.toml"), ..Defaults::for_this_user() };
        std::fs::write(&defaults.config, settings).unwrap();
        let arguments = ["nd-server"].iter().chain(flags).map(Into::into).collect();
        let flags = Flags::load(arguments, &defaults).map_err(|error| match error {
            ConfigError::File(errors) => errors,
            ConfigError::Usage(error) => panic!("{error}"),
        });
        (folder.path().into(), flags)
    }

    #[test]
    fn the_example_loads_and_shows_every_key() {
        let example = include_str!("../../../etc/nd.toml.example");
        assert_eq!(load(example, &[]).1.unwrap().table, None);
        for flag in Flags::command(&doors::built_in())
            .get_arguments()
            .filter_map(Arg::get_long)
            .filter(|flag| !["config", "completions"].contains(flag))
        {
            let setting =
                example.lines().find(|line| line.starts_with(&format!("#{flag} = "))).expect(flag);
            assert_eq!(load(&setting[1..], &[]).1.err(), None);
        }
    }

    #[test]
    fn flags_override_keys_and_paths_are_relative_to_the_file() {
        let settings = "table = 'a#b'\nstate_dir = '/s'\ninterface = ['a', 'b']\nudp = false\nthreads = 3\ndaemon = true";
        let (folder, flags) = load(settings, &["--interface", "c", "--threads", "2"]);
        let flags = flags.unwrap();
        assert_eq!((flags.table, flags.state_dir), (Some(folder.join("a#b")), Some("/s".into())));
        assert_eq!((flags.interface, flags.threads), (vec!["c".to_owned()], Some(2)));
        let listen = |name: &str| flags.matches.get_one::<Listen>(name).copied();
        assert_eq!((listen("udp"), listen("rdma"), flags.daemon), (Some(Listen::Off), None, true));
    }

    #[test]
    fn settings_load_as_people_save_and_paste_them() {
        let pasted = "\u{feff}State\u{2212}Dir\u{a0}=\t“/a–b”  # it’s\r\n";
        let utf16: Vec<u8> = pasted.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let latin1 = [b"# caf\xe9\n", "state-dir = \"/a–b\"".as_bytes()].concat();
        for saved in [pasted.as_bytes(), &utf16, &latin1] {
            assert_eq!(load(saved, &[]).1.unwrap().state_dir, Some("/a–b".into()));
        }
    }

    #[test]
    fn every_error_has_its_line_and_remedy() {
        let errors =
            load("tabel = 'x'\nthreads = 0\n\nudp = '1234'\ntable = /x\ndaemon = 'yes'\n", &[])
                .1
                .unwrap_err();
        let expected = [
            (1, "write one of table, state-dir"),
            (2, "from 1 to 256"),
            (4, "an address and a port"),
            (5, "key = \"value\""),
            (6, "true or false"),
        ];
        assert_eq!(errors.len(), expected.len(), "{errors:#?}");
        for (error, (line, remedy)) in errors.iter().zip(expected) {
            assert!(
                error.contains(&format!("nd.toml:{line}: ")) && error.contains(remedy),
                "{error}"
            );
        }
    }
}

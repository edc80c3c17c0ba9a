//! The flags, and `nd.toml`, whose keys are read as flags so that the two cannot drift apart.

mod boot;
mod stock;

use crate::Listen;
use clap::{
    Arg, ArgAction, CommandFactory, FromArgMatches, Parser, ValueHint, parser::ValueSource,
};
use nd_control::Defaults;
use partition_table::{printable, read_text};
use std::{
    error::Error,
    ffi::OsString,
    fs::File,
    path::{self, Path, PathBuf},
};
use toml::de::{DeTable, DeValue};

/// Serves disks to diskless machines, over RDMA, UDP and raw IP.
///
/// Every flag is also a key of nd.toml, and overrides it. SIGHUP reloads the table; SIGTERM ends the server.
#[derive(Debug, Parser)]
#[command(name = "nd-server", version, args_override_self = true)]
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
    /// Whether to serve on raw IP, protocol 77 [default: on, given the privilege]
    #[arg(long, value_name = "on|off", value_parser = parse_switch)]
    pub ip: Option<bool>,
    /// Whether to serve Sun's own nd, and RARP [default: as --ip]
    #[arg(long, value_name = "on|off", value_parser = parse_switch)]
    pub classic: Option<bool>,
    /// Where to make the local units ndlN, or off [default: /dev, given the privilege]
    #[arg(long, value_name = "DIR|off")]
    pub local_units: Option<String>,
    /// Where to serve on UDP, or off [default: every address, port 7077]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    pub udp: Option<Listen>,
    /// Where to serve on RDMA, or off [default: every address, port 1234, given an adapter]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    pub rdma: Option<Listen>,
    /// Requests in flight in one RDMA session, each with its pinned memory [default: 128]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(2..=8192))]
    pub rdma_queue_depth: Option<u16>,
    /// The largest RDMA request [default: 128K]
    #[arg(long, value_name = "BYTES", value_parser = parse_io_size)]
    pub rdma_io_size: Option<u32>,
    /// RDMA sessions that one address may have [default: 64]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    pub rdma_sessions: Option<u16>,
    /// Let any RNBD client open the devices and files in this folder, which may end in %SESSNAME% [default: off]
    #[arg(long, value_name = "DIR")]
    pub dev_search_path: Option<PathBuf>,
    /// Whether machines in no table may read public units, from a directly attached network [default: on]
    #[arg(long, value_name = "on|off", value_parser = parse_switch)]
    pub strangers: Option<bool>,
    /// The Ceph user, as NAME or client.NAME [default: from ND_CEPH_USER or CEPH_ARGS, else admin]
    #[arg(long, value_name = "NAME")]
    pub ceph_user: Option<String>,
    /// Threads that carry I/O [default: half of the processors, at most 8]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    pub threads: Option<usize>,
    #[command(flatten)]
    pub stock: stock::StockFlags,
    #[command(flatten)]
    pub boot: boot::BootFlags,
}

fn parse_switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" => Ok(true),
        "off" | "false" => Ok(false),
        _ => Err("write on or off".into()),
    }
}

fn parse_listen(text: &str) -> Result<Listen, String> {
    match parse_switch(text) {
        Ok(on) => Ok(if on { Listen::On } else { Listen::Off }),
        Err(_) => text.parse().map(Listen::At).map_err(|_| {
            "write an address and a port, as in 192.0.2.1:1234 or [::]:1234, or off".into()
        }),
    }
}

fn parse_io_size(text: &str) -> Result<u32, String> {
    let size = nd_base::parse_size(text)
        .ok()
        .filter(|size| (1..=16 << 20).contains(size) && size % 4096 == 0);
    size.map(|size| size as u32).ok_or_else(|| "write a multiple of 4K, up to 16M".into())
}

fn parse_threads(text: &str) -> Result<usize, String> {
    const MOST: usize = 256;
    let count = text.parse().ok().filter(|count| (1..=MOST).contains(count));
    count.ok_or_else(|| format!("write a number from 1 to {MOST}"))
}

#[derive(Debug)]
pub enum ConfigError {
    Usage(clap::Error),
    /// Each with its file, line and remedy.
    File(Vec<String>),
}

impl Flags {
    /// `arguments` starts with the program's name. Every path comes back absolute.
    pub fn load(arguments: Vec<OsString>, defaults: &Defaults) -> Result<Self, ConfigError> {
        let given = Self::command().try_get_matches_from(&arguments).map_err(ConfigError::Usage)?;
        let mut flags = Self::from_arg_matches(&given).map_err(ConfigError::Usage)?;
        let file = flags
            .config
            .clone()
            .or_else(|| defaults.config.exists().then(|| defaults.config.clone()));
        if let Some(file) = file.filter(|_| flags.completions.is_none()) {
            let is_given = |flag: &Arg| {
                given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
            };
            let settings = read_settings(&file, is_given).map_err(ConfigError::File)?;
            let (program, rest) = arguments.split_at(arguments.len().min(1));
            flags = Self::try_parse_from([program, &settings, rest].concat())
                .map_err(ConfigError::Usage)?;
        }
        for path in [
            &mut flags.table,
            &mut flags.state_dir,
            &mut flags.control,
            &mut flags.pid_file,
            &mut flags.dev_search_path,
            &mut flags.stock.nbd_tls_key,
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
}

/// The file's keys as flags, but for those that are `overridden`.
fn read_settings(
    path: &Path,
    overridden: impl Fn(&Arg) -> bool,
) -> Result<Vec<OsString>, Vec<String>> {
    let text = File::open(path).map_err(Into::into).and_then(read_text).map_err(|error| {
        vec![format!("cannot read the settings {path:?} ({error}): name a file like nd.toml.example with --config")]
    })?;
    let text: String = text.lines().map(retype).collect();
    let line_starts: Vec<usize> = text.match_indices('\n').map(|(at, _)| at + 1).collect();
    let line_of = |at: usize| 1 + line_starts.partition_point(|start| *start <= at);
    let (table, syntax) = DeTable::parse_recoverable(&text);
    let mut errors: Vec<(usize, String)> = Vec::new();
    for error in syntax {
        let message =
            format!("{}: write each setting once, as key = \"value\"", error.message().trim_end());
        errors.push((error.span().map_or(1, |span| line_of(span.start)), message));
    }
    let mut program = Flags::command();
    program.build();
    let keys = || {
        program.get_arguments().filter(|flag| {
            !matches!(flag.get_long(), None | Some("config" | "completions" | "help" | "version"))
        })
    };
    let (mut settings, mut seen) = (Vec::new(), Vec::new());
    for (key, value) in table.get_ref() {
        let name = key.get_ref().to_ascii_lowercase().replace('_', "-");
        let flags = match keys().find(|flag| flag.get_long() == Some(&name)) {
            Some(_) if seen.contains(&name) => Err(format!("{name} is set twice: remove one")),
            Some(flag) => as_flags(flag, value.get_ref(), path.parent().unwrap_or(path))
                .map(|flags| if overridden(flag) { Vec::new() } else { flags })
                .map_err(|remedy| format!("{name} cannot have this value: {remedy}")),
            None => {
                let known: Vec<_> = keys().filter_map(Arg::get_long).collect();
                Err(format!(
                    "{:?} is not a setting: write one of {}",
                    key.get_ref(),
                    known.join(", ")
                ))
            }
        };
        match flags {
            Ok(flags) => {
                settings.extend(flags);
                seen.push(name);
            }
            Err(message) => errors.push((line_of(key.span().start), message)),
        }
    }
    errors.sort_by_key(|(line, _)| *line);
    errors.dedup_by_key(|(line, _)| *line);
    let describe = |(line, message)| printable(&format!("{}:{line}: {message}", path.display()));
    if errors.is_empty() { Ok(settings) } else { Err(errors.into_iter().map(describe).collect()) }
}

/// An error is a remedy.
fn as_flags(flag: &Arg, value: &DeValue<'_>, folder: &Path) -> Result<Vec<OsString>, String> {
    let name = format!("--{}", flag.get_long().unwrap_or_default());
    let is_path = flag.get_value_hint() == ValueHint::AnyPath;
    let text = match (value, flag.get_action()) {
        (DeValue::Array(values), ArgAction::Append) => {
            let flags = values.iter().map(|value| as_flags(flag, value.get_ref(), folder));
            return flags.collect::<Result<Vec<_>, _>>().map(|flags| flags.concat());
        }
        (DeValue::Boolean(on), ArgAction::SetTrue) => {
            return Ok(on.then(|| name.into()).into_iter().collect());
        }
        (_, ArgAction::SetTrue) => return Err("write true or false, without quotes".into()),
        (DeValue::String(text), _) if text.contains(char::REPLACEMENT_CHARACTER) => {
            return Err("it is not UTF-8, so save the file as UTF-8".into());
        }
        (DeValue::String(text), _) if !text.is_empty() => text.to_string(),
        (DeValue::Integer(number), ArgAction::Set) if !is_path => number.to_string(),
        (DeValue::Boolean(on), ArgAction::Set) if !is_path => on.to_string(),
        _ => return Err("write one value, in quotes".into()),
    };
    let mut argument = OsString::from(name + "=");
    argument.push(if is_path { folder.join(text) } else { text.into() });
    match Flags::try_parse_from(["nd-server".into(), argument.clone()]) {
        Ok(_) => Ok(vec![argument]),
        Err(error) => Err(error.source().map_or(error.kind().to_string(), ToString::to_string)),
    }
}

/// `line` without its comment, and with what a word processor makes of quotes, dashes and spaces undone.
/// Text within quotes is left alone.
fn retype(line: &str) -> String {
    let mut typed = String::with_capacity(line.len() + 1);
    let (mut opening, mut escaped) = (None, false);
    for letter in line.chars() {
        let plain = match (opening, letter) {
            (None, '#') => break,
            (None, '"' | '“') | (Some('“'), '”') => '"',
            (None, '\'' | '‘') | (Some('‘'), '’') => '\'',
            (None, '\u{2010}'..='\u{2015}' | '\u{2212}') => '-',
            (None, '\u{200b}') => ' ',
            (None, _) if letter.is_whitespace() => ' ',
            _ => letter,
        };
        opening = match (opening, plain) {
            (None, '"' | '\'') => Some(letter),
            (Some('"' | '“'), '"') if !escaped => None,
            (Some('\'' | '‘'), '\'') => None,
            _ => opening,
        };
        escaped = !escaped && letter == '\\';
        typed.push(plain);
    }
    typed + "\n"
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
        for flag in Flags::command()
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
        assert_eq!((flags.udp, flags.rdma, flags.daemon), (Some(Listen::Off), None, true));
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

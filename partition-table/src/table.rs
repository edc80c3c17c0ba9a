//! Commands in order, and the table that they leave behind.

use crate::{Command, Findings, Origin, User, words};
use std::{collections::HashSet, fmt, path::Path, sync::Arc};

const MAX_LINE_BYTES: usize = 16 << 10;
const MAX_LINES: usize = 1_000_000;

/// How strictly a line is checked. A problem that its standing excuses takes the unit offline instead of failing the
/// table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Being checked or changed: nothing is excused.
    New,
    /// Read as the server starts: its device may be missing.
    Starting,
    /// Accepted earlier, so any problem now comes from a change in the machine and is excused.
    Accepted,
}

#[derive(Clone, Debug)]
pub(crate) struct Line {
    pub origin: Origin,
    pub standing: Standing,
    /// `None` where the line could not be read, so that those chained to it are not blamed too.
    pub command: Option<Command>,
}

impl Line {
    pub fn user(&self) -> Option<&User> {
        match &self.command {
            Some(Command::User(user)) => Some(user),
            _ => None,
        }
    }
}

/// Commands that are applied as one change.
#[derive(Clone, Debug)]
pub struct Script(Vec<(Origin, Option<Command>)>);

impl Script {
    /// `source` names the text in findings. Relative devices are taken from `folder`.
    pub fn parse(text: &str, source: &str, folder: &Path, findings: &mut Findings) -> Self {
        let source: Arc<str> = source.into();
        let mut commands = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let origin = Origin { source: source.clone(), line: Some(number) };
            let command = match words::split(line) {
                Ok(words) if words.is_empty() => continue,
                _ if commands.len() == MAX_LINES => {
                    findings.error(&origin, too_many_lines());
                    break;
                }
                _ if line.len() > MAX_LINE_BYTES => {
                    Err(vec![format!("the line is longer than {MAX_LINE_BYTES} bytes: shorten it")])
                }
                Ok(words) => Command::parse(&words, folder),
                Err(error) => Err(vec![error]),
            };
            match command {
                Ok(command) => commands.push((origin, Some(command))),
                Err(errors) => {
                    for error in errors {
                        findings.error(&origin, error);
                    }
                    commands.push((origin, None));
                }
            }
        }
        Self(commands)
    }

    /// One command from a command line.
    pub fn single(command: Command) -> Self {
        Self(vec![(Origin { source: "command line".into(), line: None }, Some(command))])
    }

    /// The commands that could be parsed, in order.
    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        self.0.iter().filter_map(|(_, command)| command.as_ref())
    }
}

fn too_many_lines() -> String {
    format!("a table holds at most {MAX_LINES} commands: divide the clients among several servers")
}

/// The lines in force after some scripts. As on a Sun, a new table is off until `son`.
#[derive(Clone, Debug, Default)]
pub struct Table {
    /// The number on the last `version` line, or 0.
    pub version: u32,
    /// Whether `son` came after the last `soff` and `clear`.
    pub serving: bool,
    /// The `user`, `clone`, `ether`, `alias` and `hostnqn` lines.
    pub(crate) lines: Vec<Line>,
}

impl Table {
    /// An empty table that is off, as `clear` leaves it.
    pub fn empty(version: u32) -> Self {
        Self { version, ..Self::default() }
    }

    /// Carries out the commands of `script` in order. The lines that it adds get `standing`.
    pub fn apply(&mut self, script: Script, standing: Standing, findings: &mut Findings) {
        for (origin, command) in script.0 {
            match command {
                Some(Command::Version(version)) => self.version = version,
                Some(Command::Son) => self.serving = true,
                Some(Command::Soff) => self.serving = false,
                Some(Command::Clear) => *self = Self::empty(self.version),
                Some(Command::ForClient(name)) => findings.warn(
                    &origin,
                    format!("`{name}` is for a Sun's client side, so it is ignored: remove it"),
                ),
                command => self.lines.push(Line { origin, standing, command }),
            }
        }
        self.drop_repeated_names();
        if let Some(line) = self.lines.get(MAX_LINES) {
            findings.error(&line.origin, too_many_lines());
        }
    }

    /// A client's later `ether` line replaces its earlier one, as when a board is swapped.
    fn drop_repeated_names(&mut self) {
        let mut ethers = HashSet::new();
        let mut aliases = HashSet::new();
        let mut nqns = HashSet::new();
        self.lines.reverse();
        self.lines.retain(|line| match &line.command {
            Some(Command::Ether { client, .. }) => ethers.insert(client.clone()),
            Some(Command::Alias { client, others }) => {
                aliases.insert((client.clone(), others.clone()))
            }
            Some(Command::HostNqn { client, .. }) => nqns.insert(client.clone()),
            _ => true,
        });
        self.lines.reverse();
    }
}

impl fmt::Display for Table {
    /// An `nd.local` that gives this table.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "clear\nversion {}", self.version)?;
        for command in self.lines.iter().filter_map(|line| line.command.as_ref()) {
            writeln!(f, "{command}")?;
        }
        writeln!(f, "{}", if self.serving { Command::Son } else { Command::Soff })
    }
}

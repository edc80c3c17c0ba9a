//! A unit's control socket: one line of JSON each way.

use super::node;
use crate::paths::{PathChange, PathPolicy, PathStatus};
use anyhow::{Context, Result};
use nd_base::{Transport, UnitName};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

/// Room for the status of a unit with the most paths.
const MAX_LINE: u64 = 128 << 10;
/// How long a caller that says nothing may hold the daemon's first thread.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const STATUS_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
pub enum Request {
    Status,
    /// The caller has claimed the device and flushed it.
    Detach,
    /// The machine is about to go off.
    Shutdown,
    Path(PathChange),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reply {
    Status(Box<UnitStatus>),
    /// The device takes no more I/O, so the caller can close it. The final reply follows.
    Stopped,
    Done,
    Failed(String),
}

impl From<Result<()>> for Reply {
    fn from(outcome: Result<()>) -> Self {
        outcome.map_or_else(|error| Self::Failed(format!("{error:#}")), |()| Self::Done)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Attaching,
    Connected,
    Waiting,
    Failed,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Attaching => "attaching",
            Self::Connected => "connected",
            Self::Waiting => "waiting for the server",
            Self::Failed => "failed",
        })
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct UnitStatus {
    pub unit: UnitName,
    pub device: PathBuf,
    pub kernel_device: Option<PathBuf>,
    /// Bytes.
    pub size: Option<u64>,
    pub read_only: bool,
    pub server: Option<String>,
    pub transport: Option<Transport>,
    pub state: State,
    pub fault: Option<String>,
    pub pid: u32,
    /// None, with no paths, for a unit that cannot use RDMA.
    #[serde(default)]
    pub path_policy: Option<PathPolicy>,
    #[serde(default)]
    pub paths: Vec<PathStatus>,
    /// Set on the control socket alone, where `transport` names only those that every release can parse.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub newer_transport: Option<Transport>,
}

impl UnitStatus {
    pub fn attaching(unit: UnitName) -> Self {
        Self {
            unit,
            device: node::device_path(unit),
            kernel_device: None,
            size: None,
            read_only: unit.is_public(),
            server: None,
            transport: None,
            state: State::Attaching,
            fault: None,
            pid: std::process::id(),
            path_policy: None,
            paths: Vec::new(),
            newer_transport: None,
        }
    }

    /// A reply that an older nd-client can read too, which sees UDP in place of TCP.
    pub fn into_reply(mut self) -> Reply {
        if self.transport == Some(Transport::Tcp) {
            self.newer_transport = self.transport.replace(Transport::Udp);
        }
        Reply::Status(self.into())
    }
}

/// One call, from either end.
pub struct Call(BufReader<UnixStream>);

impl Call {
    /// Reads the request of a caller that has just been accepted. One that sends none is refused.
    pub fn take(stream: UnixStream) -> Option<(Self, Request)> {
        stream.set_read_timeout(Some(REQUEST_TIMEOUT)).ok()?;
        let mut call = Self(BufReader::new(stream));
        match call.read() {
            Ok(request) => Some((call, request?)),
            Err(error) => {
                call.answer(&Reply::Failed(format!("the daemon cannot read that request ({error}): use the nd-client that attached the unit")));
                None
            }
        }
    }

    /// An error is ignored, since it only means that the caller has gone.
    pub fn answer(&mut self, answer: &Reply) {
        let _ = self.write(answer);
    }

    /// `None` if no daemon has the unit.
    fn connect(unit: UnitName, request: Request) -> io::Result<Option<Self>> {
        let stream = match UnixStream::connect(node::socket_path(unit)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                return Ok(None);
            }
            stream => stream?,
        };
        stream.set_read_timeout((request == Request::Status).then_some(STATUS_TIMEOUT))?;
        let mut call = Self(BufReader::new(stream));
        call.write(&request)?;
        Ok(Some(call))
    }

    fn write(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.0.get_mut().write_all((serde_json::to_string(message)? + "\n").as_bytes())
    }

    fn read<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let mut line = String::new();
        match self.0.by_ref().take(MAX_LINE).read_line(&mut line)? {
            0 => Ok(None),
            _ => Ok(Some(serde_json::from_str(&line)?)),
        }
    }
}

/// Gives `request` to the unit's daemon, if it has one. `held` is closed once the device has stopped.
pub fn ask(unit: UnitName, request: Request, held: Option<File>) -> Result<Option<Reply>> {
    let exchange = || -> io::Result<Option<Reply>> {
        let Some(mut call) = Call::connect(unit, request)? else { return Ok(None) };
        let mut answer: Option<Reply> = call.read()?;
        drop(held);
        if let Some(Reply::Status(status)) = &mut answer {
            status.transport = status.newer_transport.take().or(status.transport);
        }
        if matches!(answer, Some(Reply::Stopped)) { call.read() } else { Ok(answer) }
    };
    exchange().with_context(|| {
        format!("the daemon of {unit} does not answer: see `dmesg`, and try again")
    })
}

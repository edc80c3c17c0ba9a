//! The first command of every queue.

use crate::page::field;
use crate::{Command, Outcome, QUEUE_DEPTH, Status};
use std::time::Duration;

/// The well-known name of the discovery subsystem.
pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
const CONNECT: u8 = 1;
const DATA_SIZE: usize = 1024;
const MAX_NQN: usize = 223;
/// Ids from here up ask for any controller.
const ANY_CONTROLLER: u16 = 0xfff0;

/// A Connect command with its data, checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Connect {
    /// The queue's id. 0 is the admin queue, which makes a controller.
    pub queue: u16,
    /// How many entries the queue has.
    pub size: u16,
    /// The keep-alive timeout, or zero for none.
    pub keep_alive: Duration,
    /// The id of the controller that an I/O queue joins.
    pub controller: u16,
    /// The host's identifier, which is the same on all of its queues.
    pub host_id: u128,
    /// The NQN of the subsystem that the host asks for.
    pub subsystem: String,
    /// The NQN that the host gives for itself.
    pub host: String,
}

/// The result says which byte is at fault.
const fn invalid(is_in_data: bool, offset: u64) -> Outcome {
    Outcome { status: Status::INVALID_PARAMETERS, result: (is_in_data as u64) << 16 | offset }
}

impl Connect {
    /// The answer for a queue id that the controller does not allow.
    pub const BAD_QUEUE: Outcome = invalid(false, 42);
    /// The answer for a controller id that the host has no controller with.
    pub const BAD_CONTROLLER: Outcome = invalid(true, 16);
    /// The answer for a subsystem that is not served here.
    pub const BAD_SUBSYSTEM: Outcome = invalid(true, 256);

    /// Whether `command` is a Connect.
    pub fn is_one(command: &Command) -> bool {
        command.fabrics_type() == Some(CONNECT)
    }

    /// Reads a Connect and its 1,024 bytes of `data`. The error is the answer to give.
    pub fn parse(command: &Command, data: &[u8]) -> Result<Self, Outcome> {
        if !Self::is_one(command) {
            return Err(Status::SEQUENCE_ERROR.into());
        } else if field::<2>(&command.0, 40) != 0 {
            return Err(Status::INCOMPATIBLE_FORMAT.into());
        } else if data.len() != DATA_SIZE {
            return Err(Status::SGL_LENGTH.into());
        }
        let name = |at: usize| {
            let bytes = data[at..at + 256].split(|byte| *byte == 0).next().unwrap_or_default();
            let text =
                str::from_utf8(bytes).ok().filter(|text| (1..=MAX_NQN).contains(&text.len()));
            text.map(String::from).ok_or(invalid(true, at as u64))
        };
        let queue = field::<2>(&command.0, 42) as u16;
        let last = field::<2>(&command.0, 44) as u16;
        let controller = field::<2>(data, 16) as u16;
        if !(1..QUEUE_DEPTH).contains(&last) {
            return Err(invalid(false, 44));
        } else if queue == 0 && controller < ANY_CONTROLLER {
            return Err(Self::BAD_CONTROLLER);
        }
        Ok(Self {
            queue,
            size: last + 1,
            keep_alive: Duration::from_millis(command.dword(12).into()),
            controller,
            host_id: u128::from(field::<8>(data, 0)) << 64 | u128::from(field::<8>(data, 8)),
            subsystem: name(256)?,
            host: name(512)?,
        })
    }

    /// The id of the `serial`th controller.
    pub const fn controller_id(serial: u64) -> u16 {
        1 + (serial % (ANY_CONTROLLER as u64 - 1)) as u16
    }
}

/// Marks 122 of these bits as a UUID of the custom kind.
pub(crate) const fn as_uuid(bits: u128) -> u128 {
    const VERSION_AND_VARIANT: u128 = (0xf << 76) | (0b11 << 62);
    const CUSTOM: u128 = (8 << 76) | (0b10 << 62);
    (bits & !VERSION_AND_VARIANT) | CUSTOM
}

/// The form of NQN that needs no domain name.
pub fn uuid_nqn(bits: u128) -> String {
    let hex = format!("{:032x}", as_uuid(bits));
    let parts = [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &hex[part]);
    format!("nqn.2014-08.org.nvmexpress:uuid:{}", parts.join("-"))
}

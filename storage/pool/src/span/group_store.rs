//! The commands that carry a map server's operations to a resource group.

use super::{Group, GroupRequest};
use crate::{Command, Description, Kind};
use nd_base::{Errno, Op, Request};
use nd_sys::lock;
use std::io;
use std::sync::{Arc, Mutex};
use store::Store;

/// The map server's open of a group. It has no blocks but the commands'.
#[derive(Debug)]
pub struct GroupStore {
    group: Arc<Group>,
    reply: Mutex<Vec<u8>>,
}

impl GroupStore {
    /// Opens `group` for its map server.
    pub fn new(group: Arc<Group>) -> Self {
        Self { group, reply: Mutex::default() }
    }
}

impl Store for GroupStore {
    fn size(&self) -> u64 {
        0
    }

    fn takes_commands(&self) -> bool {
        true
    }

    fn perform(&self, request: &Request, bytes: &mut [u8]) -> Result<(), Errno> {
        match Command::parse(request) {
            Some(Command::Describe) => {
                Description::new(Kind::Group, self.group.metadata().id, []).emit(bytes)
            }
            Some(Command::GroupRequest) => {
                let reply =
                    self.group.answer(&GroupRequest::parse(bytes).ok_or(Errno::EOPNOTSUPP)?);
                *lock(&self.reply) = serde_json::to_vec(&reply).map_err(|_| Errno::EIO)?;
            }
            Some(Command::GroupReply) => {
                let reply = std::mem::take(&mut *lock(&self.reply));
                bytes.fill(0);
                bytes.get_mut(..reply.len()).ok_or(Errno::EMSGSIZE)?.copy_from_slice(&reply);
            }
            None if request.op == Op::Flush => {}
            _ => return Err(Errno::EOPNOTSUPP),
        }
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}

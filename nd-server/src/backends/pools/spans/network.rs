//! The holder's way to its map's file and to the groups.

use super::signpost::Published;
use crate::backends::pools::calling::Calling;
use nd_base::{Access, Errno, Refusal, Role, UnitName};
use nd_sys::lock;
use pool::span::{Ask, Exchange, GroupPlace, Reply, SpanMap};
use pool::{Caller, Command, Outcome, words::Reader};
use std::collections::BTreeSet;
use std::{io, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

const CONNECTING: Duration = Duration::from_secs(2);

pub struct Network {
    pub file: PathBuf,
    pub published: Arc<Published>,
    pub calling: Arc<Calling>,
}

impl Network {
    fn connect(
        &self,
        server: SocketAddr,
        unit: UnitName,
        access: Access,
        role: Role,
    ) -> Result<Caller, String> {
        let source = self.calling.source_towards(server).map_err(|error| error.to_string())?;
        let mut caller = self
            .calling
            .caller(source, unit, access, role, [Some(server), None, None, None])
            .map_err(|error| error.to_string())?;
        match (caller.connect(CONNECTING), caller.refusal()) {
            (true, _) => Ok(caller),
            (false, None) => Err("it does not answer, or is off".into()),
            (false, Some(Refusal::NoSuchUnit)) => Err(format!(
                "it offers this server no group: give its table `user {source} UNIT DEVICE OFFSET SIZE -1 group`, and see its log"
            )),
            (false, Some(refusal)) => Err(refusal.to_string()),
        }
    }
}

fn call<'a>(caller: &'a mut Caller, command: Command, payload: &[u8]) -> Result<&'a [u8], String> {
    let round = caller.call(command, payload);
    round.reply(0).ok_or_else(|| match round.outcome() {
        Some(Outcome::AllFailed(errno)) if errno != Errno::ENOTCONN => errno.desc().into(),
        _ => "it stopped answering".into(),
    })
}

impl Exchange for Network {
    fn save(&mut self, map: &SpanMap) -> Result<(), String> {
        let text = serde_json::to_vec(map).map_err(io::Error::from);
        text.and_then(|text| nd_sys::replace_file(&self.file, &text))
            .map_err(|error| format!("cannot write {:?}: {error}", self.file))?;
        *lock(&self.published.map) = Arc::new(map.clone());
        Ok(())
    }

    fn groups_on(&mut self, server: SocketAddr) -> Result<Vec<UnitName>, String> {
        let set = Reader::new(call(
            &mut self.connect(server, UnitName::ROOT, Access::ReadOnly, Role::PeerRpc)?,
            Command::Groups,
            &[],
        )?)
        .word();
        Ok((0..=UnitName::MAX_NUMBER)
            .filter(|number| set >> number & 1 != 0)
            .filter_map(UnitName::private)
            .collect())
    }

    /// Each is a new writer of the group, which fences whatever an earlier one has left in flight.
    fn ask(&mut self, GroupPlace { server, unit }: GroupPlace, ask: &Ask) -> Result<Reply, String> {
        let mut caller = self.connect(server, unit, Access::ReadWrite, Role::Pooled)?;
        match call(&mut caller, Command::Ask, &ask.to_bytes()) {
            Err(problem) if problem == Errno::EOPNOTSUPP.desc() => return Ok(Reply::Unsupported),
            outcome => outcome?,
        };
        Reply::parse(call(&mut caller, Command::Answer, &[])?)
            .ok_or("its answer is of another release".into())
    }

    fn set_routable(&mut self, groups: &BTreeSet<u64>) {
        lock(&self.published.routable).clone_from(groups);
    }
}

//! The map server's access to `spans.json` and to the groups.

use super::redirect::Published;
use crate::backends::pools::peer_client::PeerClient;
use nd_base::{Access, Errno, Refusal, Role, UnitName};
use nd_sys::lock;
use pool::span::{GroupPlace, GroupRequest, MapIo, Reply, SpanMap};
use pool::{Command, Outcome, RpcClient, words::Reader};
use std::collections::BTreeSet;
use std::{io, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

const CONNECTING: Duration = Duration::from_secs(2);

pub struct ServerIo {
    pub file: PathBuf,
    pub published: Arc<Published>,
    pub peer_client: Arc<PeerClient>,
}

impl ServerIo {
    fn connect(
        &self,
        server: SocketAddr,
        unit: UnitName,
        access: Access,
        role: Role,
    ) -> Result<RpcClient, String> {
        let source = self.peer_client.source_towards(server).map_err(|error| error.to_string())?;
        let mut rpc = self
            .peer_client
            .rpc(source, unit, access, role, [Some(server), None, None, None])
            .map_err(|error| error.to_string())?;
        match (rpc.connect(CONNECTING), rpc.refusal()) {
            (true, _) => Ok(rpc),
            (false, None) => {
                Err("it does not answer, or is off: start it, or run `ndctl son` there".into())
            }
            (false, Some(Refusal::NoSuchUnit)) => Err(format!(
                "it offers this server no group: give its table `user {source} UNIT DEVICE OFFSET SIZE -1 group`, and see its log"
            )),
            (false, Some(refusal)) => Err(refusal.to_string()),
        }
    }
}

fn call<'a>(rpc: &'a mut RpcClient, command: Command, payload: &[u8]) -> Result<&'a [u8], String> {
    let round = rpc.call(command, payload);
    round.reply(0).ok_or_else(|| match round.outcome() {
        Some(Outcome::AllFailed(errno)) if errno != Errno::ENOTCONN => errno.desc().into(),
        _ => "it stopped answering: see its log".into(),
    })
}

impl MapIo for ServerIo {
    fn save(&mut self, map: &SpanMap) -> Result<(), String> {
        let text = serde_json::to_vec(map).map_err(io::Error::from);
        text.and_then(|text| nd_sys::replace_file(&self.file, &text)).map_err(|error| {
            format!("cannot write {:?} ({error}): check the disk of the state folder", self.file)
        })?;
        *lock(&self.published.map) = Arc::new(map.clone());
        Ok(())
    }

    fn groups_on(&mut self, server: SocketAddr) -> Result<Vec<UnitName>, String> {
        let mut rpc = self.connect(server, UnitName::ROOT, Access::ReadOnly, Role::PeerRpc)?;
        let set: u64 = Reader::new(call(&mut rpc, Command::Groups, &[])?).word();
        Ok((0..=UnitName::MAX_NUMBER)
            .filter(|number| set >> number & 1 != 0)
            .filter_map(UnitName::private)
            .collect())
    }

    /// Each request opens the group as a new writer, which fences whatever an earlier one has left in flight.
    fn ask(
        &mut self,
        GroupPlace { server, unit }: GroupPlace,
        ask: &GroupRequest,
    ) -> Result<Reply, String> {
        let mut rpc = self.connect(server, unit, Access::ReadWrite, Role::Pooled)?;
        match call(&mut rpc, Command::GroupRequest, &ask.to_bytes()) {
            Err(problem) if problem == Errno::EOPNOTSUPP.desc() => return Ok(Reply::Unsupported),
            outcome => outcome?,
        };
        Reply::parse(call(&mut rpc, Command::GroupReply, &[])?).ok_or(
            "its answer is of another release: run the same release on all of the servers".into(),
        )
    }

    fn set_routable(&mut self, groups: &BTreeSet<u64>) {
        lock(&self.published.routable).clone_from(groups);
    }
}

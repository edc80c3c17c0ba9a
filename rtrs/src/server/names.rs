//! Session names across all groups, by which a client that has come back replaces its old session.
//!
//! A name counts only together with an address, so nobody can end, or keep out, another machine's session.

use super::{SessionId, messages::GroupMessage};
use crate::wire::Uuid;
use nd_sys::Postbox;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, Weak};

/// Held by a session from its first info request until the application has seen it close, and answered all.
pub struct NameClaim {
    pub name: Vec<u8>,
    pub uuid: Uuid,
    pub session: SessionId,
    pub group: Postbox<GroupMessage>,
}

#[derive(Default)]
pub struct Names(Mutex<Vec<(IpAddr, Weak<NameClaim>)>>);

impl Names {
    /// Notes that `name_claim` has a path from `peer`, and retires the sessions that it replaces, which are returned.
    pub fn claim(&self, name_claim: &Arc<NameClaim>, peer: IpAddr) -> Vec<Weak<NameClaim>> {
        let mut held = nd_sys::lock(&self.0);
        let ours = Arc::downgrade(name_claim);
        held.retain(|(address, other)| {
            other.strong_count() > 0 && !(*address == peer && other.ptr_eq(&ours))
        });
        let mut replaced = Vec::new();
        for (address, weak) in held.iter().filter(|(_, other)| !other.ptr_eq(&ours)) {
            let same_client = |old: &Arc<NameClaim>| {
                old.uuid == name_claim.uuid || (old.name == name_claim.name && *address == peer)
            };
            if let Some(old) = weak.upgrade().filter(same_client) {
                old.group.post(GroupMessage::Retire(old.session));
                replaced.push(weak.clone());
            }
        }
        held.push((peer, ours));
        replaced
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nd_sys::keyed::Key;

    #[test]
    fn only_the_same_name_from_the_same_address_retires_a_session() {
        let names = Names::default();
        let (group, mail) = nd_sys::mailbox().unwrap();
        let name_claim = |name: &str, number: u8| {
            let session = SessionId(Key(number.into()));
            Arc::new(NameClaim {
                name: name.into(),
                uuid: [number; 16],
                session,
                group: group.clone(),
            })
        };
        let here = IpAddr::from([192, 0, 2, 1]);
        let there = IpAddr::from([192, 0, 2, 2]);
        let old = name_claim("a", 1);
        let other = name_claim("b", 2);
        let stranger = name_claim("a", 3);
        let new = name_claim("a", 4);
        for (name_claim, peer) in [(&old, here), (&old, here), (&other, here), (&stranger, there)] {
            assert!(names.claim(name_claim, peer).is_empty());
        }
        assert_eq!(names.claim(&new, here).len(), 1);
        assert!(
            matches!(mail.drain().collect::<Vec<_>>()[..], [GroupMessage::Retire(id)] if id == old.session)
        );
    }
}

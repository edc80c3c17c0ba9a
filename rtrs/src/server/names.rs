//! Session names across all groups, by which a client that has come back replaces its old session.
//!
//! A name counts only together with an address, so nobody can end, or keep out, another machine's session.

use super::{SessionId, listener::Mail};
use crate::wire::Uuid;
use nd_sys::Postbox;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, Weak};

/// Held by a session from its first info request until the application has seen it close, and answered all.
pub struct Tenure {
    pub name: Vec<u8>,
    pub uuid: Uuid,
    pub session: SessionId,
    pub group: Postbox<Mail>,
}

#[derive(Default)]
pub struct Names(Mutex<Vec<(IpAddr, Weak<Tenure>)>>);

impl Names {
    /// Notes that `tenure` has a path from `peer`, and retires the sessions that it replaces, which are returned.
    pub fn claim(&self, tenure: &Arc<Tenure>, peer: IpAddr) -> Vec<Weak<Tenure>> {
        let mut held = nd_sys::lock(&self.0);
        let ours = Arc::downgrade(tenure);
        held.retain(|(address, other)| {
            other.strong_count() > 0 && !(*address == peer && other.ptr_eq(&ours))
        });
        let mut replaced = Vec::new();
        for (address, weak) in held.iter().filter(|(_, other)| !other.ptr_eq(&ours)) {
            let same_client = |old: &Arc<Tenure>| {
                old.uuid == tenure.uuid || (old.name == tenure.name && *address == peer)
            };
            if let Some(old) = weak.upgrade().filter(same_client) {
                old.group.post(Mail::Retire(old.session));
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
        let (names, (group, mail)) = (Names::default(), nd_sys::mailbox().unwrap());
        let tenure = |name: &str, number: u8| {
            let session = SessionId(Key(number.into()));
            Arc::new(Tenure {
                name: name.into(),
                uuid: [number; 16],
                session,
                group: group.clone(),
            })
        };
        let (here, there) = (IpAddr::from([192, 0, 2, 1]), IpAddr::from([192, 0, 2, 2]));
        let (old, other, stranger, new) =
            (tenure("a", 1), tenure("b", 2), tenure("a", 3), tenure("a", 4));
        for (tenure, peer) in [(&old, here), (&old, here), (&other, here), (&stranger, there)] {
            assert!(names.claim(tenure, peer).is_empty());
        }
        assert_eq!(names.claim(&new, here).len(), 1);
        assert!(
            matches!(mail.drain().collect::<Vec<_>>()[..], [Mail::Retire(id)] if id == old.session)
        );
    }
}

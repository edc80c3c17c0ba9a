//! What the name in an open asks for, and the device id that goes with it.

use crate::model::message::Target;
use crate::model::request::DeviceName;
use nd_base::{Claim, Errno, Refusal};
use rnbd::{DeviceId, DevicePath};
use siphasher::sip::SipHasher;

/// Set in the ids that are made from names. Units' ids are small, as are those of the kernel's server.
const BY_NAME: u32 = 1 << 31;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct ParsedName {
    pub target: Target,
    /// After a reconnect the kernel's client may quote an id from its last session, and that must not reach another
    /// device. So it depends on nothing but the name and the session's UUID, and of two names with one id, the
    /// second is refused.
    pub id: DeviceId,
    /// Where the name is a unit's.
    path: Option<DevicePath>,
}

impl ParsedName {
    /// `searching` is the session's UUID and name, where there is a search path.
    pub fn parse(name: &[u8], searching: Option<(u128, &str)>) -> Result<Self, Errno> {
        let path: Result<DevicePath, Errno> = DevicePath::parse(name);
        // A name with a claim is nd-client's, and always means a unit.
        let may_be_device: bool =
            matches!(path, Ok(DevicePath { claim: None, .. }) | Err(Errno::ENOENT));
        if may_be_device && let Some((uuid, session)) = searching {
            let path: Option<DevicePath> = path.ok();
            let name = DeviceName::new(session, name, path.map(|path| path.unit));
            let hash: u64 = SipHasher::new_with_key(&uuid.to_le_bytes()).hash(&name.path);
            let id = DeviceId(hash as u32 | BY_NAME);
            return Ok(Self { target: Target::Device(name.into()), id, path });
        }
        let path: DevicePath = path?;
        Ok(Self {
            target: Target::Unit(path.unit),
            id: DeviceId(path.unit.minor().into()),
            path: Some(path),
        })
    }

    pub fn claim(&self) -> Option<Claim> {
        self.path?.claim
    }

    pub fn errno_for(&self, refusal: Refusal) -> Errno {
        self.path.map_or(refusal.errno(), |path| path.errno_for(refusal))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_follows_from_the_name_alone_and_is_no_units() {
        let id = |name: &str| {
            ParsedName::parse(name.as_bytes(), Some((7, "s"))).map(|parsed| parsed.id.0)
        };
        assert_eq!(id("vg/a"), id("//vg//a"));
        assert_ne!(id("vg/a"), id("vg/b"));
        assert_ne!(id("nd1"), id("dev/nd1"));
        assert!(id("a@b").unwrap() >= BY_NAME);
        assert_eq!((id("nd1@1,1,1,1,0"), id("a..b")), (Ok(1), Err(Errno::EINVAL)));
        assert_eq!(ParsedName::parse(b"vg/a", None), Err(Errno::ENOENT));
    }

    #[test]
    fn names_are_shown_escaped() {
        let parsed = ParsedName::parse(b"a\n\x1b[2J\xff", Some((7, "s"))).unwrap();
        assert_eq!(parsed.target.to_string(), r"/a\n\x1b[2J\xff");
    }
}

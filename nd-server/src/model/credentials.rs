//! The name by which a host introduces itself, where its protocol has one.

use siphasher::sip128::SipHasher;

/// A digest of the name that a host states, such as its NQN. The name is a claim and no secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostName(u128);

impl HostName {
    /// Equal for equal names, on any server.
    pub fn of(name: &str) -> Self {
        Self(SipHasher::new().hash(name.as_bytes()).as_u128())
    }
}

/// A client that stays the same across its reconnects and reboots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HostId {
    /// Tells it from the other hosts of its machine.
    pub number: u64,
    /// What it calls itself. The core holds this against the machine's `hostnqn` line.
    pub name: Option<HostName>,
}

impl HostId {
    /// A host that states `name`.
    pub fn new(number: u64, name: &str) -> Self {
        Self { number, name: Some(HostName::of(name)) }
    }

    /// A host whose protocol has no names.
    pub const fn unnamed(number: u64) -> Self {
        Self { number, name: None }
    }
}

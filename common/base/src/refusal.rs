//! Why a unit was not opened, or was taken away.

use nix::errno::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the server's table gives this machine no such unit: add a `user` line for it there")]
    NoSuchUnit,
    #[error("the unit is public, so it is read-only: change it on the server")]
    ReadOnly,
    #[error("the unit is busy: another program is writing it, so stop or detach that one first")]
    Busy,
    #[error(
        "the server's version changed, so its units may have moved: reboot, or attach the unit again"
    )]
    VersionChanged,
    #[error("another writer has taken the unit since this one opened it: attach the unit again")]
    Superseded,
    #[error("the unit is offline on the server: see `ndctl status` there")]
    Offline,
    #[error("the server has reached its limit of open units for this machine: close some")]
    TooMany,
    #[error("the server cannot accept that unit name or access mode")]
    Invalid,
    #[error("this machine has a key on the server, which was not proven: use nd-client with --key")]
    NeedsKey,
    #[error(
        "the unit lives on several servers, which only nd-client can follow: attach it anew with that"
    )]
    Pooled,
    #[error(
        "the server has an older copy of the unit than this machine has used, as after a restore: reboot, or attach the unit again"
    )]
    Restored,
}

impl Refusal {
    /// Those that RNBD has are the kernel's.
    ///
    /// `Restored` has the code of `VersionChanged`, at which a diskless machine of any release reboots.
    const ERRNOS: [(Self, Errno); 11] = [
        (Self::Pooled, Errno::EXDEV),
        (Self::NeedsKey, Errno::EACCES),
        (Self::NoSuchUnit, Errno::ENOENT),
        (Self::ReadOnly, Errno::EROFS),
        (Self::Busy, Errno::EPERM),
        (Self::VersionChanged, Errno::ESTALE),
        (Self::Restored, Errno::ESTALE),
        (Self::Superseded, Errno::EOWNERDEAD),
        (Self::Offline, Errno::ENOMEDIUM),
        (Self::TooMany, Errno::EMFILE),
        (Self::Invalid, Errno::EINVAL),
    ];

    /// How it travels on the wire.
    pub fn errno(self) -> Errno {
        Self::ERRNOS
            .iter()
            .find(|(refusal, _)| *refusal == self)
            .map_or(Errno::EINVAL, |(_, errno)| *errno)
    }

    /// Codes that we do not know are `Invalid`.
    pub fn from_errno(errno: Errno) -> Self {
        Self::ERRNOS
            .iter()
            .find(|(_, known)| *known == errno)
            .map_or(Self::Invalid, |(refusal, _)| *refusal)
    }

    /// What a request gets when its unit has been taken away. No disk gives this code, so nd-client
    /// takes it as the cue to open the unit again and learn the reason.
    pub const REVOKED: Errno = Errno::ENOTCONN;
}

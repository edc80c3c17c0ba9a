//! Why a unit was not opened, or was taken away.

use nix::errno::Errno;

/// Why a server did not open a unit, or took it away. The message is for the client's user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// The table has no line that gives the unit to this machine.
    #[error(
        "the server's table gives this machine no such unit: add a `user` or `clone` line for it on the server"
    )]
    NoSuchUnit,
    /// Write access was asked for on a public unit.
    #[error(
        "the unit is public, so it is read-only: open it read-only, and make changes to it on the server"
    )]
    ReadOnly,
    /// The unit already has as many writers as the access mode allows.
    #[error("the unit is busy: another program is writing it, so stop or detach that one first")]
    Busy,
    /// The table version is not the one that the client started under.
    #[error(
        "the server's version changed, so its units may have moved: reboot, or attach the unit again"
    )]
    VersionChanged,
    /// Another writer has had the unit since the open that the client tries to resume.
    #[error(
        "another writer has taken the unit since this one opened it, or the server was restored: attach the unit again"
    )]
    Superseded,
    /// The table has the unit, but the server cannot reach its bytes.
    #[error("the unit is offline on the server: run `ndctl status` there to see why")]
    Offline,
    /// The machine has as many units open as the server allows.
    #[error(
        "the server has reached its limit of open units for this machine: detach the units that it does not need"
    )]
    TooMany,
    /// The request is malformed, or the server's reason is unknown to this release.
    #[error(
        "the server cannot accept that unit name or access mode: check both, and see `ndctl status` on the server"
    )]
    Invalid,
    /// The server has a key for the machine, and the session has not proven it.
    #[error(
        "this machine has a key on the server, which was not proven: run nd-client with --key and the machine's key file"
    )]
    NeedsKey,
    /// The unit lives on several servers, and the client has not said that it can fail over between them.
    #[error(
        "the unit lives on several servers, which only nd-client can follow: attach it again with a current nd-client"
    )]
    Pooled,
    /// The unit's flush count is lower than one that the client has seen.
    #[error(
        "the server has an older copy of the unit than this machine has used, as after a restore: reboot, or attach the unit again"
    )]
    Restored,
}

impl Refusal {
    /// Each refusal's code on the wire. Where RNBD has the same refusal, the code is the kernel's.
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

    /// Its code on the wire.
    pub fn errno(self) -> Errno {
        Self::ERRNOS
            .iter()
            .find(|(refusal, _)| *refusal == self)
            .map_or(Errno::EINVAL, |(_, errno)| *errno)
    }

    /// The refusal that a code on the wire stands for. Unknown codes are `Invalid`.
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

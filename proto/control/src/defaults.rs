//! Where the server keeps things when it is not told, which is also where ndctl looks for it.

use nix::unistd::{User, geteuid};
use std::{env, path::PathBuf};

/// The paths that apply where no flag or setting names others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Defaults {
    /// The settings file, `nd.toml`.
    pub config: PathBuf,
    /// The table's file, `nd.local`.
    pub table: PathBuf,
    /// The state folder.
    pub state_dir: PathBuf,
    /// The control socket.
    pub control: PathBuf,
}

impl Defaults {
    /// The system's folders for root, and the XDG folders for anyone else.
    pub fn for_this_user() -> Self {
        if geteuid().is_root() {
            return Self::for_root();
        }
        let folder = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let home = folder("HOME")
            .or_else(|| Some(User::from_uid(geteuid()).ok()??.dir))
            .unwrap_or_else(|| "/".into());
        let config = folder("XDG_CONFIG_HOME").unwrap_or_else(|| home.join(".config")).join("nd");
        let state_dir =
            folder("XDG_STATE_HOME").unwrap_or_else(|| home.join(".local/state")).join("nd");
        // Not in XDG_RUNTIME_DIR, which is emptied at logout and unset under cron.
        let control = state_dir.join("control.sock");
        Self { config: config.join("nd.toml"), table: config.join("nd.local"), state_dir, control }
    }

    /// This user's socket, or the system's where only that is there.
    pub fn control_to_ask() -> PathBuf {
        let own: PathBuf = Self::for_this_user().control;
        let system: PathBuf = Self::for_root().control;
        if !own.exists() && system.exists() { system } else { own }
    }

    /// The paths under `/etc`, `/var/lib` and `/run`.
    pub fn for_root() -> Self {
        Self {
            config: "/etc/nd/nd.toml".into(),
            table: "/etc/nd/nd.local".into(),
            state_dir: "/var/lib/nd".into(),
            control: "/run/nd/control.sock".into(),
        }
    }
}

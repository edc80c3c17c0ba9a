//! `--user`. Every file is opened as that user. Root's power is kept only for binding sockets, and ends before any thread starts.

use anyhow::{Context, Result, anyhow, ensure};
use nd_sys::privilege::{Capability, keep_only};
use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use nix::unistd::{self, Group, User};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, lchown};
use std::{ffi::CString, fs, io, path::Path};

/// For low ports, raw sockets, large socket buffers and the control socket's group.
const FOR_THE_START: [Capability; 4] =
    [Capability::NetBindService, Capability::NetRaw, Capability::NetAdmin, Capability::Chown];

pub fn group_id(name: &str) -> Result<u32> {
    let found = Group::from_name(name)?.map(|group| group.gid.as_raw()).or(name.parse().ok());
    found.ok_or_else(|| {
        anyhow!("there is no group {name:?}: make it with groupadd, or change --control-group")
    })
}

pub struct Account(User);

impl Account {
    /// Call it before there is any thread. The user gets `state_dir`, and the socket's folder if that is the server's own.
    pub fn enter(name: &str, state_dir: &Path, control: &Path) -> Result<Self> {
        let user = User::from_name(name)?.ok_or_else(|| {
            anyhow!("there is no user {name:?}: make it with useradd --system, or change --user")
        })?;
        if unistd::getuid() == user.uid {
            return Ok(Self(user));
        }
        ensure!(
            unistd::geteuid().is_root(),
            "only root can run the server as {name:?}: leave --user out"
        );
        let account = Self(user);
        let is_ours = |folder: &&Path| {
            !folder.exists() || Some(*folder) == nd_control::Defaults::for_root().control.parent()
        };
        let take_over = |folder: &Path, mode: u32| {
            account.take_over(folder, mode).with_context(|| {
                format!("cannot give {folder:?} to {name}, so choose a folder on a writable disk")
            })
        };
        take_over(state_dir, 0o750)?;
        if let Some(folder) = control.parent().filter(is_ours) {
            take_over(folder, 0o755)?;
        }
        // In place of CAP_IPC_LOCK, for RDMA. If it stays low, the session that meets it says so.
        let _ = setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY);
        let enter = || -> Result<()> {
            unistd::initgroups(&CString::new(name)?, account.0.gid)?;
            unistd::setresgid(account.0.gid, account.0.gid, account.0.gid)?;
            unistd::seteuid(account.0.uid)?;
            Ok(keep_only(&FOR_THE_START)?)
        };
        enter().with_context(|| {
            format!("cannot become {name}, so leave --user out or allow CAP_SETUID and CAP_SETGID")
        })?;
        Ok(account)
    }

    /// A folder that is the user's already is left alone, since whatever is in it may be a trap for root.
    fn take_over(&self, folder: &Path, mode: u32) -> io::Result<()> {
        if let Some(parent) = folder.parent() {
            fs::create_dir_all(parent)?;
        }
        fs::DirBuilder::new().recursive(true).mode(mode).create(folder)?;
        if fs::metadata(folder)?.uid() == self.0.uid.as_raw() {
            Ok(())
        } else {
            self.give(&folder.canonicalize()?)
        }
    }

    /// Its contents go first, while the user cannot yet change them.
    fn give(&self, path: &Path) -> io::Result<()> {
        if fs::symlink_metadata(path)?.is_dir() {
            fs::read_dir(path)?.try_for_each(|entry| self.give(&entry?.path()))?;
        }
        lchown(path, Some(self.0.uid.as_raw()), Some(self.0.gid.as_raw()))
    }

    /// Call it before there is any thread or RDMA descriptor. Linux lets only the very credentials that opened such a
    /// descriptor use it, and threads share theirs only if they start after the last change.
    pub fn give_up_root(self) -> Result<()> {
        debug_assert!(
            fs::read_dir("/proc/self/task").map_or(true, |threads| threads.count() == 1),
            "a thread has started before root was given up"
        );
        let give_up = || -> Result<()> {
            unistd::setresuid(self.0.uid, self.0.uid, self.0.uid)?;
            nix::sys::prctl::set_no_new_privs()?;
            // A server that was started as the user may have been given some.
            Ok(keep_only(&[])?)
        };
        give_up().context("cannot give up root")
    }
}

//! Temporary folders.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process::ExitHook;

/// A temporary folder that every user can read. It goes when this is dropped or the process dies.
pub struct Scratch {
    path: PathBuf,
    _exit_hook: ExitHook,
}

impl Scratch {
    /// Makes one in the system's temporary folder.
    pub fn new() -> Self {
        Self::new_in(&std::env::temp_dir())
    }

    /// Makes one in `parent`, as for files that must be on a certain file system.
    pub fn new_in(parent: &Path) -> Self {
        let path = tempfile::Builder::new()
            .prefix("nd-lab-")
            .tempdir_in(parent)
            .expect("a temporary folder")
            .keep();
        fs::set_permissions(&path, Permissions::from_mode(0o755))
            .expect("opening the folder to others");
        // The second try is for files that a dying program made during the first.
        let script = r#"rm -rf --one-file-system "$FOLDER" || { sleep 1; rm -rf --one-file-system "$FOLDER"; }"#;
        Self { _exit_hook: ExitHook::new(Command::new("sh").env("FOLDER", &path), script), path }
    }

    /// The folder itself.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The path of `name` in it. The file need not exist.
    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }

    /// Writes a file, and the folders that lead to it.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.join(name);
        fs::create_dir_all(path.parent().unwrap_or(&self.path)).expect("making a folder");
        fs::write(&path, contents).expect("writing a scratch file");
        path
    }

    /// Writes an executable file.
    pub fn script(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.write(name, contents);
        fs::set_permissions(&path, Permissions::from_mode(0o755))
            .expect("making a script executable");
        path
    }

    /// Makes a sparse file of zeros.
    pub fn disk(&self, name: &str, bytes: u64) -> PathBuf {
        let path = self.join(name);
        File::create(&path).and_then(|file| file.set_len(bytes)).expect("making a disk image");
        path
    }
}

impl Default for Scratch {
    fn default() -> Self {
        Self::new()
    }
}

//! A disk that a test can fill.

use nd_lab::{Process, Run, Server};
use std::{fs, io::Write, os::unix::fs::symlink, path::PathBuf, process::Command};

/// A small disk, which outlasts the server's restarts.
pub struct Tmpfs {
    path: PathBuf,
    _holder: Process,
}

impl Tmpfs {
    /// `size` is written as for `mount -o size=`.
    pub fn new(size: &str) -> Self {
        let script: String = format!(
            "mount -t tmpfs -o size={size} none /mnt && mkdir /mnt/nd && echo mounted && exec sleep 3600"
        );
        let mut holder: Process =
            Command::new("unshare").args(["--mount", "sh", "-c", &script]).start();
        holder.wait_for_output("mounted");
        Self { path: format!("/proc/{}/root/mnt", holder.id()).into(), _holder: holder }
    }

    /// Makes it the server's folder `name`.
    pub fn mount_on(&self, server: &Server, name: &str) {
        let link: PathBuf = server.folder().join(name);
        fs::create_dir_all(link.parent().unwrap()).unwrap();
        symlink(self.path.join("nd"), link).unwrap();
    }

    /// As another program would, to the last block.
    pub fn fill(&self) {
        let mut file =
            fs::File::options().create(true).append(true).open(self.path.join("other")).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
    }

    /// Undoes `fill`.
    pub fn make_room(&self) {
        fs::write(self.path.join("other"), "").unwrap();
    }
}

//! Installing, watching and trusting nd. Every test here runs the programs of the tarball or the packages.

mod install;
mod keys;
mod limits;
mod manuals;
mod watch;

use nd_lab::{Host, Network, Run, Server};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, process::Command, sync::LazyLock};

/// Has the packages, and the tarball unpacked as `root`. Any user can reach it.
fn installation() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        // A static is never dropped, so each run replaces the last one's.
        let folder = std::env::temp_dir().join("nd-lab-installation");
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir(&folder).unwrap();
        let unpack = r#"cp "$0"/* .; mkdir root; tar -xf *.tar.gz -C root --strip-components 1; ln -s nd-ctl root/usr/bin/ndctl"#;
        Command::new("sh")
            .args(["-ec", unpack])
            .arg(nd_lab::distribution().path())
            .current_dir(&folder)
            .check();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        nd_lab::use_programs_in(folder.join("root/usr/bin"));
        folder
    });
    &FOLDER
}

/// Machine 2 has nd0, which is the first 8 MiB of disk.img, and machine 3 the next.
fn site(arguments: &[&str]) -> (Network, Server, Host) {
    installation();
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    server.disk("disk.img", 32 << 20);
    server.args(arguments).start("user 192.0.2.2 0 disk.img 0 8M -1\nuser 192.0.2.3 0 disk.img -1 8M -1\nuser 0 0 disk.img -1 1M -1\nson\n");
    let machine = network.host(2);
    (network, server, machine)
}

/// Shell text in `host` and `folder`, with the installed programs on its PATH.
fn shell(host: &Host, folder: &Path, script: &str) -> Command {
    let mut command = host.command("bash");
    let path = format!("{}/root/usr/bin:/usr/sbin:/usr/bin:/sbin:/bin", installation().display());
    command.args(["-e", "-o", "pipefail", "-c", script]).env("PATH", path).current_dir(folder);
    command
}

//! Making the root this machine's own. A promoted clone brings its maker's name, machine-id and keys to everyone.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nd_boot::init::Identity;

use crate::mounts::while_writable;

/// Debian's address for a machine's own name.
const OWN_ADDRESS: &str = "127.0.1.1";

/// The root must be this process's, so that its links lead where they should. A failure does not stop the boot.
pub fn apply(identity: &Identity) {
    if let Some(name) = &identity.host_name {
        nix::unistd::sethostname(name)
            .unwrap_or_else(|error| say!("cannot set the host name to {name:?}: {error}"));
    }
    let root = Path::new("/");
    if *identity != Identity::default() || lacks_host_keys(root) {
        while_writable(|| record(root, identity).and_then(|()| make_host_keys(root)))
            .unwrap_or_else(|error| say!("cannot give the root its identity: {error:#}"));
    }
}

/// Writes only what differs.
fn record(root: &Path, identity: &Identity) -> Result<()> {
    let etc = root.join("etc");
    if let Some(name) = &identity.host_name {
        update(&etc.join("hostname"), &format!("{name}\n"))?;
        let hosts = match fs::read_to_string(etc.join("hosts")) {
            Err(error) if error.kind() == ErrorKind::NotFound => "127.0.0.1\tlocalhost\n".into(),
            hosts => hosts.context("cannot read /etc/hosts")?,
        };
        update(&etc.join("hosts"), &hosts_naming(&hosts, name))?;
    }
    let Some(id) = identity.machine_id.as_ref().map(|id| format!("{id}\n")) else { return Ok(()) };
    if !holds(&etc.join("machine-id"), &id) {
        // The machine-id goes last, so that a power cut leaves this to be done again.
        host_keys(root).iter().try_for_each(fs::remove_file)?;
        let _ = fs::remove_file(root.join("var/lib/systemd/random-seed"));
        let dbus = root.join("var/lib/dbus/machine-id");
        if dbus.symlink_metadata().is_ok_and(|file| file.is_file()) {
            update(&dbus, &id)?;
        }
        update(&etc.join("machine-id"), &id)?;
    }
    Ok(())
}

fn holds(file: &Path, text: &str) -> bool {
    fs::read(file).is_ok_and(|contents| contents == text.as_bytes())
}

fn update(file: &Path, text: &str) -> Result<()> {
    if holds(file, text) {
        return Ok(());
    }
    nd_sys::replace_file(file, text.as_bytes())
        .with_context(|| format!("cannot write {}", file.display()))
}

fn hosts_naming(hosts: &str, name: &str) -> String {
    let others = hosts.lines().filter(|line| line.split_whitespace().next() != Some(OWN_ADDRESS));
    let short = name.split_once('.').map(|(short, _)| format!(" {short}")).unwrap_or_default();
    let others: String = others.flat_map(|line| [line, "\n"]).collect();
    format!("{others}{OWN_ADDRESS}\t{name}{short}\n")
}

fn host_keys(root: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(root.join("etc/ssh")).into_iter().flatten().flatten();
    let keys =
        entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"ssh_host_"));
    keys.map(|entry| entry.path()).collect()
}

fn lacks_host_keys(root: &Path) -> bool {
    root.join("usr/sbin/sshd").exists() && host_keys(root).is_empty()
}

fn make_host_keys(root: &Path) -> Result<()> {
    if lacks_host_keys(root) {
        let status = Command::new("/usr/bin/ssh-keygen").arg("-A").stdin(Stdio::null()).status();
        ensure!(status.context("cannot run ssh-keygen")?.success(), "ssh-keygen failed");
        // Empty keys, after a power cut, would never be replaced.
        nix::unistd::sync();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_machines_root_loses_its_name_and_keys_and_our_own_keeps_them() {
        let root = tempfile::tempdir().unwrap();
        let file = |name: &str| root.path().join(name);
        fs::create_dir_all(file("etc/ssh")).unwrap();
        fs::write(file("etc/hosts"), "127.0.1.1 maker\n192.0.2.1 server").unwrap();
        fs::write(file("etc/machine-id"), "a".repeat(32) + "\n").unwrap();
        fs::write(file("etc/ssh/sshd_config"), "").unwrap();
        let mut identity = Identity::default();
        identity.host_name = Some("pc7.lab".into());
        identity.machine_id = Some("b".repeat(32));
        for is_ours in [false, true] {
            fs::write(file("etc/ssh/ssh_host_ed25519_key"), "secret").unwrap();
            record(root.path(), &identity).unwrap();
            assert_eq!(file("etc/ssh/ssh_host_ed25519_key").exists(), is_ours);
            assert!(file("etc/ssh/sshd_config").exists());
            assert!(holds(&file("etc/hostname"), "pc7.lab\n"));
            assert!(holds(&file("etc/hosts"), "192.0.2.1 server\n127.0.1.1\tpc7.lab pc7\n"));
            assert!(holds(&file("etc/machine-id"), &("b".repeat(32) + "\n")));
        }
    }
}

//! A real Ceph cluster: one monitor, and one OSD that keeps its objects in memory.

use crate::{Host, Process, Run, Scratch, Server, Signal};
use std::path::PathBuf;
use std::process::Command;

const FSID: &str = "6e640000-0000-4000-8000-000000000001";

/// A running cluster, with the pool `rbd`.
pub struct Ceph {
    host: Host,
    /// The monitor, then the OSD.
    daemons: Vec<Process>,
    folder: Scratch,
}

impl Ceph {
    /// Starts a cluster in `host`, with no authentication.
    pub fn start(host: &Host) -> Self {
        Self::with_authentication(host, "none")
    }

    /// With cephx on. Its own tools are `client.admin`, and each user's keyring is [`Ceph::keyring`].
    pub fn start_with_cephx(host: &Host) -> Self {
        Self::with_authentication(host, "cephx")
    }

    fn with_authentication(host: &Host, method: &str) -> Self {
        let folder = Scratch::new();
        let address = host.address();
        let place = folder.path().display();
        folder.write(
            "ceph.conf",
            format!(
                "[global]
fsid = {FSID}
mon host = v2:{address}:3300
public addr = {address}
auth cluster required = {method}
auth service required = {method}
auth client required = {method}
run dir = {place}
admin socket =
log file =
mon cluster log file = /dev/null
crash dir = {place}
mon data = {place}/mon
mon data avail crit = 0
osd data = {place}/osd
osd objectstore = memstore
memstore device bytes = 2147483648
osd pool default size = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
osd class update on start = false
[client]
keyring = {place}/ceph.$name.keyring
"
            ),
        );
        let mut ceph = Self { host: host.clone(), daemons: Vec::new(), folder };
        ceph.sh("ceph-authtool -C keys -g -n mon. --cap mon 'allow *'
            ceph-authtool -C ceph.client.admin.keyring -g -n client.admin --cap mon 'allow *' --cap osd 'allow *'
            ceph-authtool keys --import-keyring ceph.client.admin.keyring");
        ceph.sh(&format!("monmaptool --create --fsid {FSID} --addv a '[v2:{address}:3300]' monmap; ceph-mon --mkfs -i a --monmap monmap --keyring keys; mkdir osd"));
        ceph.daemons.push(ceph.command("ceph-mon").args(["-f", "-i", "a"]).start());
        ceph.sh("ceph osd create");
        if method == "cephx" {
            ceph.sh("ceph auth get-or-create osd.0 mon 'allow profile osd' osd 'allow *' -o osd/keyring");
        }
        ceph.sh("ceph-osd -i 0 --mkfs --no-mon-config");
        ceph.daemons.push(ceph.command("ceph-osd").args(["-f", "-i", "0"]).start());
        ceph.sh("ceph osd pool create rbd 4 4; rbd pool init rbd");
        ceph
    }

    /// SIGSTOP makes the cluster hold all I/O until SIGCONT.
    pub fn signal_osd(&mut self, signal: Signal) {
        let osd: &mut Process = self.daemons.last_mut().expect("the OSD was started");
        osd.signal(signal);
    }

    /// Its `ceph.conf`, for `CEPH_CONF`.
    pub fn configuration(&self) -> PathBuf {
        self.folder.join("ceph.conf")
    }

    /// Where its configuration looks for the key of `client.ID`, as Ceph's default does in `/etc/ceph`.
    pub fn keyring(&self, id: &str) -> PathBuf {
        self.folder.join(format!("ceph.client.{id}.keyring"))
    }

    fn command(&self, program: &str) -> Command {
        let mut command = self.host.command(program);
        command.current_dir(self.folder.path()).env("CEPH_CONF", self.configuration());
        command
    }

    /// Runs Ceph's own tools, insists that they succeed, and returns their output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.command("sh").args(["-ec", script]).check()
    }

    /// A server on `host` that knows of this cluster, and is not yet started.
    pub fn gateway(&self, host: &Host) -> Server {
        let mut server = Server::new(host);
        server.env("CEPH_CONF", &self.configuration());
        server
    }

    #[doc(hidden)]
    pub fn front(&self, host: &Host) -> Server {
        self.gateway(host)
    }
}

//! What the server has learnt of devices and host names.

use partition_table::{
    ClientName, CloneLine, Command, Device, DeviceIdentity, Disk, DiskIdentity, Extent, Mac,
    Machine, Mount, Recipient, Script, ThisMachine,
};
use std::{
    collections::HashMap,
    net::IpAddr,
    path::{Path, PathBuf},
};

/// What a path found.
#[derive(Clone, Debug)]
struct Probed {
    device: Device,
    identity: Option<DeviceIdentity>,
    folder: Option<DiskIdentity>,
}

/// Asks the machine only what it does not know, so that a change to one unit neither waits for the name server nor
/// disturbs a unit whose file has been renamed.
#[derive(Clone, Debug, Default)]
pub struct ProbeCache {
    devices: HashMap<PathBuf, Probed>,
    /// Empty for a name that did not resolve.
    hosts: HashMap<String, Vec<IpAddr>>,
    /// Unknown names stay unknown.
    without_look_ups: bool,
    /// Where this server makes its local units, if it does.
    pub local_folder: Option<PathBuf>,
}

impl ProbeCache {
    pub fn without_look_ups(&self) -> Self {
        Self { without_look_ups: true, ..self.clone() }
    }

    /// Looks again at whatever `script` names. A name that has stopped resolving keeps its addresses.
    pub fn refresh(&mut self, script: &Script) {
        let mut known = HashMap::new();
        for command in script.commands() {
            let (client, others) = match command {
                Command::User(user) => {
                    self.devices.remove(&user.path);
                    (user.client.as_ref(), &[][..])
                }
                Command::Clone(CloneLine { recipient: Recipient::Client(client), .. })
                | Command::HostNqn { client, .. }
                | Command::Ether { client, .. } => (Some(client), &[][..]),
                Command::Alias { client, others } => (Some(client), &others[..]),
                _ => continue,
            };
            for name in client.into_iter().chain(others) {
                if let ClientName::Host(host) = name {
                    known.extend(self.hosts.remove_entry(host));
                }
            }
        }
        for (host, before) in known {
            if self.addresses(&host).is_empty() && !before.is_empty() {
                tracing::warn!(
                    "the host name {host} no longer resolves, so it keeps the addresses that it had"
                );
                self.hosts.insert(host, before);
            }
        }
    }

    pub fn forget_device(&mut self, path: &Path) {
        self.devices.remove(path);
    }

    pub fn learn(&mut self, hosts: impl IntoIterator<Item = (String, Vec<IpAddr>)>) {
        self.hosts.extend(hosts);
    }

    pub fn retain(&mut self, device: impl Fn(&Path) -> bool, host: impl Fn(&str) -> bool) {
        self.devices.retain(|path, _| device(path));
        self.hosts.retain(|name, _| host(name));
    }
}

impl Machine for ProbeCache {
    fn device(&mut self, path: &Path) -> Result<Device, String> {
        if let Some(probed) = self.devices.get(path) {
            return Ok(probed.device.clone());
        }
        let device = match partition_table::ceph_image(path) {
            Some(name) => Device::of_ceph(store::ceph::probe(name)?),
            None => ThisMachine.device(path)?,
        };
        let identity: Option<DeviceIdentity> = match device.disk {
            Disk::Ceph { id } => Some(DeviceIdentity::whole(DiskIdentity::Ceph { id })),
            _ => ThisMachine.identity(path),
        };
        let folder: Option<DiskIdentity> = ThisMachine.folder_of_file(path);
        self.devices.insert(path.into(), Probed { device: device.clone(), identity, folder });
        Ok(device)
    }

    fn identity(&mut self, path: &Path) -> Option<DeviceIdentity> {
        self.device(path).ok()?;
        self.devices.get(path)?.identity.clone()
    }

    fn folder_of_file(&mut self, path: &Path) -> Option<DiskIdentity> {
        self.device(path).ok()?;
        self.devices.get(path)?.folder.clone()
    }

    /// A Ceph image is not read, so it may.
    fn holds_data(&mut self, path: &Path, extent: Extent) -> bool {
        partition_table::ceph_image(path).is_some() || ThisMachine.holds_data(path, extent)
    }

    fn addresses(&mut self, host: &str) -> Vec<IpAddr> {
        let look_up =
            || if self.without_look_ups { Vec::new() } else { ThisMachine.addresses(host) };
        self.hosts.entry(host.into()).or_insert_with(look_up).clone()
    }

    fn ethers(&mut self) -> Vec<(Mac, ClientName)> {
        ThisMachine.ethers()
    }

    fn mounts(&mut self) -> Vec<Mount> {
        let mut mounts = ThisMachine.mounts();
        let is_ours = |node: &PathBuf| {
            self.local_folder.as_deref().is_some_and(|folder| node.parent() == Some(folder))
        };
        for mount in &mut mounts {
            mount.node = mount.node.take().filter(is_ours);
        }
        mounts
    }
}

//! Resolving a table on this machine, with no server.

use crate::output;
use anyhow::{Result, bail};
use nd_base::SECTOR;
use partition_table::{
    ClientName, Device, DeviceIdentity, Findings, History, Mac, Machine, Mount, Resolved, Script,
    Size, Standing, Table, TableFile, ThisMachine, Unit, resolve,
};
use std::path::Path;

/// This machine's devices, and the Ceph images that it can reach.
struct WithCeph;

impl Machine for WithCeph {
    fn device(&mut self, path: &Path) -> Result<Device, String> {
        partition_table::ceph_image(path).map_or_else(
            || ThisMachine.device(path),
            |name| store::ceph::probe(name).map(Device::of_ceph),
        )
    }

    fn identity(&mut self, path: &Path) -> Option<DeviceIdentity> {
        ThisMachine.identity(path)
    }

    fn addresses(&mut self, host: &str) -> Vec<std::net::IpAddr> {
        ThisMachine.addresses(host)
    }

    fn ethers(&mut self) -> Vec<(Mac, ClientName)> {
        ThisMachine.ethers()
    }

    fn mounts(&mut self) -> Vec<Mount> {
        ThisMachine.mounts()
    }
}

/// Returns the warnings too. If there are errors, it prints both and fails.
pub fn load(file: &TableFile) -> Result<(Table, Resolved, Vec<String>)> {
    let mut table = Table::default();
    let mut findings = Findings::default();
    let script = Script::parse(&file.text, &file.name, &file.folder, &mut findings);
    table.apply(script, Standing::New, &mut findings);
    let resolved = resolve(&table, &History::default(), &mut WithCeph, &mut findings);
    if findings.has_errors() {
        output::print_errors("warning: ", &findings.warnings());
        output::print_errors("", &findings.errors());
        bail!("{} cannot be served as it is: mend what is reported above", file.name);
    }
    Ok((table, resolved, findings.warnings()))
}

/// The bytes after the last whole sector of a file that a unit has whole.
pub fn odd_bytes(unit: &Unit) -> u64 {
    let file = unit.user.path.metadata().ok().filter(|_| unit.user.size == Size::Whole);
    file.map_or(0, |file| file.len() % SECTOR)
}

/// Whether the server adds a last sector, filled up with zeros, to the unit's extent.
pub fn is_padded(unit: &Unit) -> bool {
    unit.user.unit.is_public() && odd_bytes(unit) > 0
}

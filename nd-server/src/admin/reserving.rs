//! The bytes that the search path must not reach.

use crate::model::layout::Reserved;
use partition_table::{History, Machine, Resolved, ThisMachine, Tracer};

/// Every unit of the table, online or not, and every one that has left it under this version: its client may
/// still be running, and the unit may be about to come back.
pub fn reserved(resolved: &Resolved, served: &History) -> Vec<Reserved> {
    let listed = resolved.units.iter();
    let listed = listed.map(|unit| (unit.user.path.as_path(), unit.extent, unit.device.as_ref()));
    let earlier = served.places().map(|(path, extent, device)| (path, Some(extent), device));
    let mut tracer = Tracer::default();
    let reserve = |(path, extent, device): (&std::path::Path, _, Option<&_>)| {
        let device = device.cloned().or_else(|| ThisMachine.device(path).ok());
        let footprint = device.map(|device| tracer.trace(&device, extent));
        Reserved { path: path.into(), extent, footprint }
    };
    listed.chain(earlier).map(reserve).collect()
}

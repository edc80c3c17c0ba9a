//! `ndctl machines`: who owns the clones.

use crate::output::section;
use nd_base::human_size;
use nd_control::images::{KnownMachine, ago};
use partition_table::printable;

pub(crate) fn describe(machines: &[KnownMachine]) -> String {
    if machines.is_empty() {
        return "No machine has a clone yet.\n".into();
    }
    let rows = machines.iter().map(|machine| {
        let state: &str = match (&machine.waiting, machine.is_running) {
            (Some(_), _) => "WAITING",
            (None, true) => "running",
            (None, false) => "idle",
        };
        [
            machine.client.clone(),
            machine.macs.join(" "),
            machine.address.map(|address| address.to_string()).unwrap_or_default(),
            state.into(),
            machine.seen_at.map(ago).unwrap_or_default(),
            machine.units.iter().map(ToString::to_string).collect::<Vec<String>>().join(" "),
            human_size(machine.used_bytes),
            machine.uuid.clone().unwrap_or_default(),
        ]
    });
    let headings =
        ["MACHINE", "MAC", "LAST ADDRESS", "STATE", "LAST OPEN", "UNITS", "USED", "FIRMWARE UUID"];
    let waits = machines.iter().filter_map(|machine| machine.waiting.as_ref());
    section(headings, &[4, 6], rows)
        + &waits.map(|why| format!("\n{}\n", printable(why))).collect::<String>()
}

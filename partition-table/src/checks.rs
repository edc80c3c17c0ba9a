//! The rules that keep one client's bytes from another's.

use crate::{Disk, Findings, Mount, Standing, Unit};
use nd_base::human_size;
use std::collections::HashMap;

pub(crate) fn check(units: &mut [Unit], mounts: &[Mount], findings: &mut Findings) {
    let mut mounted: HashMap<&Disk, Vec<&Mount>> = HashMap::new();
    for mount in mounts {
        mounted.entry(&mount.device.disk).or_default().push(mount);
    }
    for unit in units.iter_mut() {
        for problem in [past_the_end(unit), on_a_mount(unit, &mounted)].into_iter().flatten() {
            unit.fail(Standing::Accepted, problem, findings);
        }
    }
    check_overlaps(units, findings);
    check_local_numbers(units, findings);
}

fn past_the_end(unit: &Unit) -> Option<String> {
    let device = unit.device.as_ref()?;
    let extent = unit.extent?;
    let name: &str = &unit.user.device;
    if extent.size.0 == 0 {
        return Some(format!("{name} is empty: give it a size with `truncate -s SIZE`"));
    }
    (extent.end() > device.size).then(|| {
        format!(
            "{extent} run past the end of {name}, which has {} ({}): make the unit smaller, or the device larger",
            device.size,
            human_size(device.size.bytes())
        )
    })
}

fn on_a_mount(unit: &Unit, mounted: &HashMap<&Disk, Vec<&Mount>>) -> Option<String> {
    let (disk, range) = unit.place().filter(|_| !unit.user.unit.is_public())?;
    let is_own_local_unit = |Mount { device, node, .. }: &Mount| {
        let names = node.as_ref().zip(unit.user.local);
        device.start.0 == range.start
            && names.is_some_and(|(node, number)| node.ends_with(format!("ndl{number}")))
    };
    let overlaps = |Mount { device, .. }: &Mount| {
        range.start < device.start.0.saturating_add(device.size.0) && device.start.0 < range.end
    };
    let mount =
        mounted.get(&disk)?.iter().find(|mount| overlaps(mount) && !is_own_local_unit(mount))?;
    Some(format!(
        "its bytes of {} are {} on the server: stop using them there, or choose another device",
        unit.user.device, mount.usage
    ))
}

/// Sweeps each disk once, so a unit is reported against one of those that it overlaps.
fn check_overlaps(units: &mut [Unit], findings: &mut Findings) {
    let mut spans: Vec<_> = (0..)
        .zip(units.iter())
        .filter_map(|(index, unit)| {
            unit.place().map(|(disk, range)| (disk, range.start, range.end, index))
        })
        .collect();
    spans.sort_unstable();
    for spans in spans.chunk_by(|one, next| one.0 == next.0) {
        // The end and index of the unit that reaches furthest so far, among all and among the writable ones.
        let mut any: Option<(u64, usize)> = None;
        let mut writable: Option<(u64, usize)> = None;
        for &(_, start, end, index) in spans {
            let public = units[index].user.unit.is_public();
            // Public units may overlap each other.
            let furthest: Option<(u64, usize)> = if public { writable } else { any };
            if let Some((reach, other)) = furthest
                && start < reach
            {
                let earlier: usize = other.min(index);
                let later: usize = other.max(index);
                report_overlap(units, later, earlier, findings);
                if units[later].standing == Standing::Accepted {
                    report_overlap(units, earlier, later, findings);
                }
            }
            any = any.max(Some((end, index)));
            if !public {
                writable = writable.max(Some((end, index)));
            }
        }
    }
}

fn report_overlap(units: &mut [Unit], blamed: usize, other: usize, findings: &mut Findings) {
    let sectors = |unit: &Unit| {
        unit.extent.map(|extent| format!("{extent} of {}", unit.user.device)).unwrap_or_default()
    };
    let problem = format!(
        "{} overlap {} ({}, {}): change an offset or size, or write `auto` as a new unit's offset",
        sectors(&units[blamed]),
        units[other].user.title(),
        units[other].origin,
        sectors(&units[other]),
    );
    units[blamed].fail(Standing::Accepted, problem, findings);
}

fn check_local_numbers(units: &mut [Unit], findings: &mut Findings) {
    let mut owners = HashMap::new();
    for index in 0..units.len() {
        let Some(local) = units[index].user.local else { continue };
        let owner = *owners.entry(local).or_insert(index);
        if owner != index {
            let problem = format!(
                "local unit {local} already names {} ({}): choose another number, or -1 for none",
                units[owner].user.title(),
                units[owner].origin
            );
            units[index].fail(Standing::Accepted, problem, findings);
        }
    }
}

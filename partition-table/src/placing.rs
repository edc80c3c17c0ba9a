//! Works out the offsets that a table leaves open: `-1` and `auto`.

use crate::{
    Device, Disk, Extent, Findings, Machine, Offset, Size, Standing, Unit, inventory::Inventory,
    table::Line,
};
use nd_base::{Sectors, human_size};
use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
};

/// `auto` starts units on 4 KiB boundaries of the disk, where a page is never split between two of them.
const ALIGNMENT: u64 = 8;

/// Gives an extent to each unit that can have one.
pub(crate) fn place(
    units: &mut [Unit],
    lines: &[Line],
    inventory: &Inventory,
    machine: &mut dyn Machine,
    findings: &mut Findings,
) {
    let remembered: Vec<Option<Sectors>> = inventory.offsets(units, machine);
    // Free space is known only once everything fixed is placed.
    for index in 0..units.len() {
        units[index].extent = extent(units, index, lines, remembered[index]);
    }
    let mut space = FreeSpace::new(units);
    for index in 0..units.len() {
        if units[index].extent.is_none() {
            let offset = space.allocate(&mut units[index..], inventory, findings);
            units[index].extent = extent(units, index, lines, offset);
            if offset.is_some() && inventory.is_incomplete {
                require_blank(&mut units[index], machine, findings);
            }
        }
        report_offset_problems(units, index, findings);
    }
}

/// What looks free to a restored inventory may have been given out after the backup.
fn require_blank(unit: &mut Unit, machine: &mut dyn Machine, findings: &mut Findings) {
    let Some(extent) = unit.extent.filter(|_| !unit.replaced) else { return };
    if machine.holds_data(&unit.user.path, extent) {
        let problem: String = format!(
            "`auto` would give it {extent} of {}, which hold data that this copy of the state folder does not know: write the offset that you mean",
            unit.user.device
        );
        unit.fail(Standing::Starting, problem, findings);
        unit.extent = None;
    }
}

fn extent(units: &[Unit], index: usize, lines: &[Line], auto: Option<Sectors>) -> Option<Extent> {
    let unit = &units[index];
    let Size::Exactly(size) = unit.user.size else {
        return unit.device.as_ref().map(|device| Extent { offset: Sectors(0), size: device.size });
    };
    let offset = match unit.user.offset {
        Offset::At(offset) => offset,
        Offset::Auto => auto?,
        Offset::Follow => {
            let previous = units[..index].last();
            let between = &lines[previous.map_or(0, |previous| previous.line)..unit.line];
            if between.iter().any(|line| line.command.is_none()) {
                return None;
            }
            match previous {
                Some(previous) => previous.extent?.end(),
                None => Sectors(0),
            }
        }
    };
    Some(Extent { offset, size })
}

fn report_offset_problems(units: &mut [Unit], index: usize, findings: &mut Findings) {
    let (before, [unit, ..]) = units.split_at_mut(index) else { return };
    if unit.replaced {
        return;
    }
    match (unit.user.offset, unit.user.size, unit.extent) {
        (Offset::At(Sectors(1..)), Size::Whole, _) => findings.warn(
            &unit.origin,
            "size -1 is the whole device, so the offset is ignored: write offset 0, or a size"
                .into(),
        ),
        (Offset::Follow, Size::Exactly(_), Some(extent)) => {
            if let Some(previous) = before.last().filter(|previous| !on_one_device(previous, unit))
            {
                let message = format!(
                    "offset -1 follows a line on another device ({}), so it is sector {}: write the offset that you mean",
                    previous.user.device, extent.offset
                );
                findings.warn(&unit.origin, message);
            }
        }
        (Offset::Follow, Size::Exactly(_), None) => {
            let problem = "offset -1 follows a line whose end is not known: correct that line, or write the offset";
            if findings.has_errors() {
                unit.offline.get_or_insert(problem.into());
            } else {
                unit.fail(Standing::Starting, problem.into(), findings);
            }
        }
        _ => {}
    }
}

fn on_one_device(one: &Unit, other: &Unit) -> bool {
    one.user.path == other.user.path || (one.device.is_some() && one.device == other.device)
}

struct FreeSpace {
    taken: HashMap<Disk, Vec<Range<u64>>>,
    /// Length and start of each gap, in sectors of the disk.
    gaps: HashMap<Device, BTreeSet<(u64, u64)>>,
}

impl FreeSpace {
    fn new(units: &[Unit]) -> Self {
        let mut taken: HashMap<_, Vec<_>> = HashMap::new();
        for (disk, range) in units.iter().filter(|unit| !unit.replaced).filter_map(Unit::place) {
            taken.entry(disk).or_default().push(range);
        }
        Self { taken, gaps: HashMap::new() }
    }

    /// If the first of `units` is `auto`, takes the smallest gap that holds it and the units chained to it.
    fn allocate(
        &mut self,
        units: &mut [Unit],
        inventory: &Inventory,
        findings: &mut Findings,
    ) -> Option<Sectors> {
        let (unit, rest) =
            units.split_first_mut().filter(|(unit, _)| unit.user.offset == Offset::Auto)?;
        let device = unit.device.clone()?;
        let chained = rest
            .iter()
            .take_while(|next| next.user.offset == Offset::Follow && on_one_device(unit, next));
        let needed =
            [&*unit].into_iter().chain(chained).fold(0u64, |sum, unit| match unit.user.size {
                Size::Exactly(size) => sum.saturating_add(size.0),
                Size::Whole => sum,
            });
        let taken = self.taken.entry(device.disk.clone()).or_default();
        let gaps = self.gaps.entry(device.clone()).or_insert_with(|| {
            let used = inventory.used_on_device(unit).into_iter();
            taken.extend(used.map(|extent| extent.shifted(device.start.0)));
            find_gaps(&device, taken)
        });
        let Some(&(length, start)) = gaps.range((needed, 0)..).next() else {
            let problem = format!(
                "{} has no room for {} (its largest free space is {}): make the unit smaller or the device larger, or write an offset to take sectors that another unit has had",
                unit.user.device,
                human_size(Sectors(needed).bytes()),
                human_size(Sectors(gaps.last().map_or(0, |gap| gap.0)).bytes())
            );
            if !unit.replaced {
                unit.fail(Standing::Accepted, problem, findings);
            }
            return None;
        };
        if !unit.replaced || rest.first().is_some_and(|next| next.user.offset == Offset::Follow) {
            gaps.remove(&(length, start));
            gaps.extend(gap(start + needed..start + length));
            taken.push(start..start + needed);
        }
        Some(Sectors(start - device.start.0))
    }
}

fn find_gaps(device: &Device, taken: &mut [Range<u64>]) -> BTreeSet<(u64, u64)> {
    taken.sort_by_key(|range| range.start);
    let mut from: u64 = device.start.0;
    let end: u64 = from.saturating_add(device.size.0);
    let mut gaps = BTreeSet::new();
    for range in taken {
        gaps.extend(gap(from..range.start.min(end)));
        from = from.max(range.end);
    }
    gaps.extend(gap(from..end));
    gaps
}

fn gap(range: Range<u64>) -> Option<(u64, u64)> {
    let start = range.start.checked_next_multiple_of(ALIGNMENT)?;
    (start < range.end).then(|| (range.end - start, start))
}

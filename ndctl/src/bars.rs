//! Draws each disk as a bar of its units and free space.

use crate::output::columns;
use nd_base::{Sectors, human_size};
use partition_table::{Disk, Unit, printable};
use std::{collections::HashMap, ops::Range};

const WIDTH: u64 = 72;
const FREE: char = '·';

struct Slice<'a> {
    /// Sectors of the disk.
    range: Range<u64>,
    /// `None` for free space.
    unit: Option<&'a Unit>,
}

/// The disks come in the order in which the table first names them.
pub fn draw(units: &[Unit]) -> String {
    let mut disks: Vec<Vec<Slice<'_>>> = Vec::new();
    let mut numbers: HashMap<Disk, usize> = HashMap::new();
    for unit in units {
        let Some((disk, range)) = unit.place() else { continue };
        let number = *numbers.entry(disk).or_insert(disks.len());
        disks.resize_with(disks.len().max(number + 1), Vec::new);
        disks[number].push(Slice { range, unit: Some(unit) });
    }
    disks.into_iter().map(draw_disk).collect()
}

fn draw_disk(mut slices: Vec<Slice<'_>>) -> String {
    let units = || slices.iter().filter_map(|slice| slice.unit);
    let mut names: Vec<&str> = units().map(|unit| unit.user.device.as_str()).collect();
    names.sort_unstable();
    names.dedup();
    // Only what lies in a device that the table names is free: between two partitions there may be a third.
    let devices = units().filter_map(|unit| unit.device.as_ref());
    let devices =
        merged(devices.map(|device| device.start.0..device.start.0.saturating_add(device.size.0)));
    let free = gaps(&devices, &merged(slices.iter().map(|slice| slice.range.clone())));
    let total = |ranges: &[Range<u64>]| ranges.iter().map(|range| range.end - range.start).sum();
    let size = |sectors: u64| human_size(Sectors(sectors).bytes());
    let heading =
        format!("{}: {}, {} free", names.join(", "), size(total(&devices)), size(total(&free)));
    let whole =
        devices.first().map_or(0, |first| first.start)..devices.last().map_or(0, |last| last.end);

    slices.extend(free.into_iter().map(|range| Slice { range, unit: None }));
    slices.sort_by_key(|slice| slice.range.start);
    let mut letters = ('A'..='Z').chain('a'..='z').cycle();
    let marks: Vec<char> = slices
        .iter()
        .map(|slice| slice.unit.and_then(|_| letters.next()).unwrap_or(FREE))
        .collect();
    let mut rows =
        vec![["", "UNIT", "CLIENT", "OFFSET", "SECTORS", "SIZE", "LOCAL"].map(String::from)];
    for (Slice { range, unit }, mark) in slices.iter().zip(&marks) {
        let user = unit.map(|unit| &unit.user);
        let client =
            user.map(|user| user.client.as_ref().map_or("(public)".into(), ToString::to_string));
        let offset = unit
            .and_then(|unit| unit.extent)
            .map_or(range.start - whole.start, |extent| extent.offset.0);
        rows.push([
            mark.to_string(),
            user.map_or("free".into(), |user| user.unit.to_string()),
            client.unwrap_or_default(),
            offset.to_string(),
            (range.end - range.start).to_string(),
            size(range.end - range.start),
            user.and_then(|user| user.local).map(|local| format!("ndl{local}")).unwrap_or_default(),
        ]);
    }
    format!(
        "{}\n  [{}]\n{}\n",
        printable(&heading),
        bar(&whole, &slices, &marks),
        columns(&rows, &[3, 4, 5])
    )
}

/// A unit too small for a cell of its own still shows, in the cell where it starts.
fn bar(whole: &Range<u64>, slices: &[Slice<'_>], marks: &[char]) -> String {
    let length = u128::from((whole.end - whole.start).max(1));
    let cell =
        |sector: u64| (u128::from(sector - whole.start) * u128::from(WIDTH) / length) as usize;
    let mut cells = [' '; WIDTH as usize];
    for (slice, mark) in slices.iter().zip(marks) {
        let first = cell(slice.range.start);
        for cell in cells.iter_mut().take(cell(slice.range.end).max(first + 1)).skip(first) {
            if matches!(*cell, ' ' | FREE) {
                *cell = *mark;
            }
        }
    }
    cells.iter().collect()
}

fn merged(ranges: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}

/// Both lists are merged, and each of `taken` lies within one of `devices`.
fn gaps(devices: &[Range<u64>], taken: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut taken = taken.iter().peekable();
    let mut gaps = Vec::new();
    for device in devices {
        let mut from = device.start;
        while let Some(range) = taken.next_if(|range| range.start < device.end) {
            gaps.push(from..range.start);
            from = range.end;
        }
        gaps.push(from..device.end);
    }
    gaps.retain(|gap| !gap.is_empty());
    gaps
}

//! `ndctl check`.

use crate::table::{is_padded, load, odd_bytes};
use crate::{bars, output, sun};
use anyhow::Result;
use nd_base::{Sectors, UnitName, human_size};
use nd_control::UnitReport;
use partition_table::{CloneUnit, TableFile, Template, Unit};
use serde::Serialize;
use std::{path::Path, process::ExitCode};

#[derive(Serialize)]
struct Report {
    version: u32,
    serving: bool,
    units: Vec<UnitReport>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    clones: Vec<CloneLineReport>,
}

#[derive(Serialize)]
struct CloneLineReport {
    client: String,
    unit: UnitName,
    base: Option<UnitName>,
    mode: String,
    /// Of swap. A clone has that of its base.
    size: Option<Sectors>,
}

fn report_clone(clone: &CloneUnit) -> CloneLineReport {
    let (base, mode, size) = match clone.template {
        Template::Clone { base, lifetime } => (Some(base), lifetime.to_string(), None),
        Template::Swap { size } => (None, "swap".into(), Some(size)),
    };
    CloneLineReport { client: clone.recipient.to_string(), unit: clone.unit, base, mode, size }
}

fn draw_clones(clones: &[CloneLineReport]) -> String {
    let rows = clones.iter().map(|clone| {
        let start = clone
            .base
            .map(|base| base.to_string())
            .or(clone.size.map(|size| human_size(size.bytes())));
        [
            clone.client.clone(),
            clone.unit.to_string(),
            clone.mode.clone(),
            start.unwrap_or_default(),
        ]
    });
    output::section(["CLONES FOR", "UNIT", "MODE", "OF"], &[], rows)
}

fn part_sector_warning(unit: &Unit) -> Option<String> {
    let odd: u64 = Some(odd_bytes(unit)).filter(|odd| *odd > 0)?;
    let fate: &str = if is_padded(unit) { "is served padded with zeros" } else { "is not served" };
    Some(format!(
        "{}: {} ends in a part sector of {odd} bytes, which {fate}: `truncate -s %512` fills it up",
        unit.origin, unit.user.device
    ))
}

pub fn run(path: &Path, json: bool) -> Result<ExitCode> {
    let file = TableFile::read(path)?;
    let (table, resolved, mut warnings) = load(&file)?;
    warnings.extend(resolved.units.iter().filter_map(part_sector_warning));
    warnings.extend(sun::warnings(&resolved, &file.name));
    output::print_errors("warning: ", &warnings);
    if !table.serving {
        let warning =
            format!("{}: it leaves the server off: end it with `son` to serve", file.name);
        output::print_errors("warning: ", &[warning]);
    }
    let clones: Vec<CloneLineReport> = resolved.clones.iter().map(report_clone).collect();
    if json {
        let units = resolved.units.iter().map(report).collect();
        output::print_json(&Report {
            version: table.version,
            serving: table.serving,
            units,
            clones,
        })?;
    } else {
        output::print(&format!(
            "{}{}The table is sound: version {}, {}, {}, {}.\n",
            bars::draw(&resolved.units),
            draw_clones(&clones),
            table.version,
            if table.serving { "serving" } else { "off" },
            output::count(resolved.clients().len(), "client"),
            output::count(resolved.units.len() + clones.len(), "unit"),
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn report(unit: &Unit) -> UnitReport {
    let Unit { user, extent, .. } = unit;
    UnitReport {
        client: user.client.as_ref().map(ToString::to_string),
        unit: user.unit,
        device: user.device.clone(),
        offset: extent.map(|extent| extent.offset),
        size: extent.map(|extent| Sectors(extent.size.0 + u64::from(is_padded(unit)))),
        local: user.local,
        offline: None,
        device_size: None,
    }
}

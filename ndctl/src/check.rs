//! `ndctl check`.

use crate::{bars, output};
use anyhow::{Result, bail};
use nd_control::UnitReport;
use partition_table::{
    Findings, History, Script, Standing, Table, TableFile, ThisMachine, Unit, resolve,
};
use serde::Serialize;
use std::{path::Path, process::ExitCode};

#[derive(Serialize)]
struct Report {
    version: u32,
    serving: bool,
    units: Vec<UnitReport>,
}

pub fn run(path: &Path, json: bool) -> Result<ExitCode> {
    let file = TableFile::read(path)?;
    let (mut table, mut findings) = (Table::default(), Findings::default());
    let script = Script::parse(&file.text, &file.name, &file.folder, &mut findings);
    table.apply(script, Standing::New, &mut findings);
    let resolved = resolve(&table, &History::default(), &mut ThisMachine, &mut findings);
    output::complain("warning: ", &findings.warnings());
    if findings.has_errors() {
        output::complain("", &findings.errors());
        bail!("{} cannot be served as it is", file.name);
    }
    if !table.serving {
        let warning =
            format!("{}: it leaves the server off: end it with `son` to serve", file.name);
        output::complain("warning: ", &[warning]);
    }
    if json {
        let units = resolved.units.iter().map(report).collect();
        output::print_json(&Report { version: table.version, serving: table.serving, units })?;
    } else {
        output::print(&format!(
            "{}The table is sound: version {}, {}, {}, {}.\n",
            bars::draw(&resolved.units),
            table.version,
            if table.serving { "serving" } else { "off" },
            output::count(resolved.clients().len(), "client"),
            output::count(resolved.units.len(), "unit"),
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn report(Unit { user, extent, .. }: &Unit) -> UnitReport {
    UnitReport {
        client: user.client.as_ref().map(ToString::to_string),
        unit: user.unit,
        device: user.device.clone(),
        offset: extent.map(|extent| extent.offset),
        size: extent.map(|extent| extent.size),
        local: user.local,
        offline: None,
    }
}

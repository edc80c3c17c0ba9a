//! `ndctl pool`.

use crate::clones::private_unit;
use crate::output::{self, count, section};
use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use nd_base::{UnitName, human_size};
use nd_control::pools::{LegState, PoolAction, PoolReport, PoolRequest};
use nd_control::{Reply, Request};
use partition_table::printable;
use std::{path::Path, process::ExitCode};

#[derive(Subcommand)]
pub enum Action {
    /// Ask every leg for its state
    Status(Selection),
    /// Make every leg's writes durable
    Flush(Selection),
    /// Compare the legs' checksums
    Verify(Selection),
    /// Declare this server's leg to be the unit, and give up whatever only the others have
    Force(Named),
    /// Make this server's leg a new one, which the others then overwrite
    Replace(Named),
}

#[derive(Args)]
pub struct Selection {
    /// [default: every mirrored unit]
    #[arg(requires = "unit")]
    client: Option<String>,
    #[arg(value_parser = private_unit)]
    unit: Option<UnitName>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Named {
    /// An address or host name
    pub client: String,
    /// 0 to 63
    #[arg(value_parser = private_unit)]
    pub unit: UnitName,
}

/// A flush or a verification fails unless every leg has passed it.
pub fn run(control: &Path, action: &Action) -> Result<ExitCode> {
    let some = |action: PoolAction, choice: &Selection| {
        (action, choice.client.clone().zip(choice.unit), choice.json)
    };
    let (action, unit, json) = match action {
        Action::Status(choice) => some(PoolAction::Status, choice),
        Action::Flush(choice) => some(PoolAction::Flush, choice),
        Action::Verify(choice) => some(PoolAction::Verify, choice),
        Action::Force(Named { client, unit }) => {
            (PoolAction::Force, Some((client.clone(), *unit)), false)
        }
        Action::Replace(Named { client, unit }) => {
            (PoolAction::Replace, Some((client.clone(), *unit)), false)
        }
    };
    let pools = match nd_control::ask(control, &Request::Pool(PoolRequest { action, unit }))? {
        Reply::Pools(pools) => pools,
        other => return output::print_reply(other).map(|()| ExitCode::SUCCESS),
    };
    match (json, pools.is_empty()) {
        (true, _) => output::print_json(&pools)?,
        (false, true) => output::print("This server has no mirrored unit.\n")?,
        (false, false) => output::print(&describe(&pools))?,
    }
    let legs = || pools.iter().flat_map(|pool| &pool.legs);
    let failed = legs()
        .filter(|leg| {
            !leg.was_asked
                || leg.error.is_some()
                || (action == PoolAction::Verify && leg.state != LegState::Normal)
        })
        .count();
    if pools.iter().any(|pool| pool.differences.as_ref().is_some_and(|(chunks, _)| *chunks > 0)) {
        bail!("the legs differ: run `ndctl pool replace` on the server whose leg is wrong");
    } else if action != PoolAction::Status && failed > 0 {
        bail!(
            "{failed} of {} took no part, or failed: see the logs of their servers",
            count(legs().count(), "leg")
        );
    }
    Ok(ExitCode::SUCCESS)
}

pub fn describe(pools: &[PoolReport]) -> String {
    let rows = pools.iter().flat_map(|pool| {
        pool.legs.iter().map(|leg| {
            let progress = leg.left.map(|left| {
                format!(
                    "{}% in step, {} to compare",
                    100 - (u128::from(left) * 100).div_ceil(pool.size.max(left).max(1).into()),
                    human_size(left)
                )
            });
            let note = leg.error.clone().or(progress).unwrap_or_default();
            [
                pool.client.clone(),
                pool.unit.to_string(),
                human_size(pool.size),
                leg.server.to_string(),
                format!("{:?}", leg.state).to_uppercase(),
                note,
            ]
        })
    });
    let mut text = section(["MIRRORED", "UNIT", "SIZE", "LEG", "STATE", ""], &[2], rows);
    for PoolReport { client, unit, waiting, differences, .. } in pools {
        let verdict = differences.as_ref().map(|(chunks, places)| match chunks {
            0 => "its NORMAL legs agree".into(),
            _ => format!(
                "its legs differ in {}, first at byte {}",
                count(*chunks as usize, "chunk"),
                places.first().unwrap_or(&0)
            ),
        });
        for line in waiting.iter().chain(&verdict) {
            text += &(printable(&format!("{unit} of {client}: {line}")) + "\n");
        }
    }
    text
}

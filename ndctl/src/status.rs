//! `ndctl status`, for people.

use crate::clones::{clones, discarded, generations, machines};
use crate::output::{count, section};
use nd_base::human_size;
use nd_control::images::{DiskSpace, Problem};
use nd_control::refusals::RefusalReport;
use nd_control::{Status, UnitReport, status::OpenUnit};
use partition_table::printable;
use std::collections::HashMap;

pub fn describe(status: &Status) -> String {
    let activity = &status.activity;
    let mut text = format!(
        "{}, version {}: {}, {} open\nProcess {}, {}, {}\nTable {}\n",
        if status.serving { "Serving" } else { "Off (clients wait until `ndctl son`)" },
        status.version,
        count(status.units.len() + status.clones.len() + status.spans.len(), "unit"),
        activity.open_units.len(),
        status.pid,
        count(activity.threads, "thread"),
        if activity.io_uring { "on io_uring" } else { "without io_uring" },
        printable(&status.table_file),
    );
    if status.differs_from_file {
        text += "  The effective table differs from the file: `ndctl dump` prints it, `ndctl reload` replaces it.\n";
    }
    if !status.keyed.is_empty() {
        text += &format!("With keys: {}\n", printable(&status.keyed.join(", ")));
    }
    for section in [
        problems,
        transports,
        machines,
        units,
        |status: &Status| crate::pools::describe(&status.pools),
        |status: &Status| crate::spans::describe(&status.spans),
        generations,
        clones,
        discarded,
        space,
        open_units,
        paths,
        refusals,
        outages,
    ]
    .map(|part| part(status))
    {
        if !section.is_empty() {
            text = text + "\n" + &section;
        }
    }
    text
}

fn problems(status: &Status) -> String {
    let line = |problem: &Problem| {
        let mark: &str = if problem.is_fault { "FAULT" } else { "Warning" };
        format!("{mark}: {}\n", printable(&problem.to_string()))
    };
    status.problems.iter().map(line).collect()
}

fn refusals(status: &Status) -> String {
    const MAX_SHOWN: usize = 20;
    let recent: &[RefusalReport] = &status.refusals.recent;
    let table: String = section(
        RefusalReport::HEADINGS,
        &[2, 3],
        recent.iter().take(MAX_SHOWN).map(RefusalReport::cells),
    );
    match recent.len().saturating_sub(MAX_SHOWN) {
        0 => table,
        more => format!("{table}  `ndctl status --json` has {more} earlier ones.\n"),
    }
}

fn space(status: &Status) -> String {
    section(DiskSpace::HEADINGS, &[1, 2, 3], status.space.iter().map(DiskSpace::cells))
}

fn transports(Status { activity, refusals, .. }: &Status) -> String {
    let rows = activity.transports.iter().map(|(transport, status)| {
        let sessions = activity.sessions.iter().filter(|session| session.transport == *transport);
        [
            transport.to_string(),
            status.address.clone(),
            sessions.count().to_string(),
            human_size(status.counters.read_bytes),
            human_size(status.counters.written_bytes),
            status.counters.errors.to_string(),
            refusals.counts.get(&transport.to_string()).unwrap_or(&0).to_string(),
        ]
    });
    section(
        ["TRANSPORT", "ADDRESS", "SESSIONS", "READ", "WRITTEN", "ERRORS", "REFUSED"],
        &[2, 3, 4, 5, 6],
        rows,
    )
}

fn units(status: &Status) -> String {
    let mut opens: HashMap<(Option<&str>, &str), usize> = HashMap::new();
    for OpenUnit { client, unit, .. } in &status.activity.open_units {
        let owner: Option<&str> = if unit.starts_with("ndp") { None } else { Some(client) };
        *opens.entry((owner, unit)).or_default() += 1;
    }
    let rows = status.units.iter().map(|unit| {
        let name = unit.unit.to_string();
        let state = match (&unit.offline, opens.get(&(unit.client.as_deref(), name.as_str()))) {
            (Some(_), _) => "OFFLINE".into(),
            (None, None) => "idle".into(),
            (None, Some(1)) => "open".into(),
            (None, Some(times)) => format!("open {times} times"),
        };
        [
            unit.client.clone().unwrap_or("(public)".into()),
            name,
            unit.size.map_or("?".into(), |size| human_size(size.bytes())),
            state,
            unit.offset.map_or("?".into(), |offset| offset.to_string()),
            unit.local.map_or(String::new(), |number| format!("ndl{number}")),
            unit.device.clone(),
        ]
    });
    section(["CLIENT", "UNIT", "SIZE", "STATE", "OFFSET", "LOCAL", "DEVICE"], &[2, 4], rows)
}

fn open_units(status: &Status) -> String {
    let rows = status.activity.open_units.iter().map(|open| {
        let sessions = || {
            status.activity.sessions.iter().filter(|session| {
                (&session.client, session.transport) == (&open.client, open.transport)
            })
        };
        let round_trip = sessions().filter_map(|session| session.round_trip_us).min().unwrap_or(0);
        let latency = round_trip + open.counters.disk_us / open.counters.requests().max(1);
        [
            open.client.clone(),
            open.unit.clone(),
            if open.access.writes() { "read-write" } else { "read-only" }.into(),
            format!(
                "{}{}",
                open.transport,
                if sessions().any(|session| session.is_keyed) { ", keyed" } else { "" }
            ),
            open.version.to_string(),
            human_size(open.counters.read_bytes),
            human_size(open.counters.written_bytes),
            format!("{:.2} ms", latency as f64 / 1e3),
            sessions().map(|session| session.resent_packets).sum::<u64>().to_string(),
            open.counters.errors.to_string(),
        ]
    });
    section(
        [
            "OPENED BY",
            "UNIT",
            "ACCESS",
            "TRANSPORT",
            "VERSION",
            "READ",
            "WRITTEN",
            "LATENCY",
            "RESENT",
            "ERRORS",
        ],
        &[4, 5, 6, 7, 8, 9],
        rows,
    )
}

fn paths(status: &Status) -> String {
    let rows = status.activity.sessions.iter().flat_map(|session| {
        session.paths.iter().map(|path| {
            [
                printable(session.name.as_deref().unwrap_or("-")),
                path.peer.to_string(),
                path.local.to_string(),
                human_size(path.read_bytes),
                human_size(path.written_bytes),
                path.failovers.to_string(),
            ]
        })
    });
    section(["RDMA SESSION", "PATH FROM", "TO", "READ", "WRITTEN", "FAILOVERS"], &[3, 4, 5], rows)
}

fn outages(status: &Status) -> String {
    let outage = |UnitReport { client, unit, offline, .. }: &UnitReport| {
        let owner = client.as_ref().map(|client| format!(" of {client}")).unwrap_or_default();
        Some(printable(&format!("{unit}{owner} is offline: {}", offline.as_ref()?)) + "\n")
    };
    status.units.iter().filter_map(outage).collect()
}

//! The status in Prometheus's text format.

use nd_base::Transport;
use nd_control::Status;
use nd_control::images::{DiskSpace, SpaceState};
use nd_control::pools::LegState;
use nd_control::status::Counters;
use std::collections::BTreeMap;

/// A metric's name, its help and its value.
type Figure = (&'static str, &'static str, fn(&Counters) -> f64);

const COUNTERS: [Figure; 8] = [
    ("reads_total", "Reads that succeeded", |counters| counters.reads as f64),
    ("read_bytes_total", "Bytes read", |counters| counters.read_bytes as f64),
    ("writes_total", "Writes that succeeded", |counters| counters.writes as f64),
    ("written_bytes_total", "Bytes written", |counters| counters.written_bytes as f64),
    ("flushes_total", "Flushes that succeeded", |counters| counters.flushes as f64),
    ("erasures_total", "Discards and zeroings that succeeded", |counters| {
        (counters.discards + counters.zeroes) as f64
    }),
    ("errors_total", "Requests that failed", |counters| counters.errors as f64),
    ("disk_wait_seconds_total", "Time that requests spent waiting for the disk", |counters| {
        counters.disk_us as f64 / 1e6
    }),
];

fn labels<const N: usize>(pairs: [(&str, &dyn ToString); N]) -> String {
    let escape = |text: String| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!(
        "{{{}}}",
        pairs.map(|(name, value)| format!("{name}=\"{}\"", escape(value.to_string()))).join(",")
    )
}

/// As in the JSON.
fn transport_name(transport: Transport) -> String {
    serde_json::to_value(transport)
        .ok()
        .and_then(|name| Some(name.as_str()?.into()))
        .unwrap_or_default()
}

/// Samples with the same labels are summed.
fn family(name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) -> String {
    let mut sums: BTreeMap<String, f64> = BTreeMap::new();
    for (labels, value) in samples {
        *sums.entry(labels).or_default() += value;
    }
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let heading = format!("# HELP nd_{name} {help}.\n# TYPE nd_{name} {kind}\n");
    sums.iter()
        .fold(heading, |text, (labels, value)| text + &format!("nd_{name}{labels} {value}\n"))
}

pub fn render(status: &Status) -> String {
    let activity = &status.activity;
    let flag = |is_so: bool| f64::from(u8::from(is_so));
    let on = |transport: Transport| labels([("transport", &transport_name(transport))]);
    let units = || {
        status.units.iter().map(|unit| {
            (
                labels([
                    ("client", &unit.client.clone().unwrap_or_default()),
                    ("unit", &unit.unit),
                ]),
                unit,
            )
        })
    };
    let machines = || {
        status.machines.iter().map(|machine| {
            (
                labels([
                    ("client", &machine.client),
                    ("stage", &format!("{:?}", machine.stage).to_lowercase()),
                ]),
                machine,
            )
        })
    };
    let disks = |figure: fn(&DiskSpace) -> u64| {
        status.space.iter().map(move |disk| (labels([("path", &disk.path)]), figure(disk) as f64))
    };
    let mut text = [
        family("serving", "Whether the server is on", [(String::new(), flag(status.serving))]),
        family("table_version", "The table's version", [(String::new(), status.version.into())]),
        family(
            "unit_size_bytes",
            "The size of each unit on a device",
            units().filter_map(|(labels, unit)| Some((labels, unit.size?.bytes() as f64))),
        ),
        family(
            "unit_offline",
            "Whether each unit on a device is offline",
            units().map(|(labels, unit)| (labels, flag(unit.offline.is_some()))),
        ),
        family(
            "clone_used_bytes",
            "What each clone takes of the disk",
            status.clones.iter().map(|clone| {
                (
                    labels([("client", &clone.client), ("unit", &clone.unit)]),
                    clone.used_bytes as f64,
                )
            }),
        ),
        family(
            "clone_quota_bytes",
            "The most that each clone with a quota may take",
            status.clones.iter().filter_map(|clone| {
                Some((
                    labels([("client", &clone.client), ("unit", &clone.unit)]),
                    clone.quota_bytes? as f64,
                ))
            }),
        ),
        family(
            "disk_size_bytes",
            "The size of each disk that the server writes files on",
            disks(|disk| disk.total_bytes),
        ),
        family(
            "disk_free_bytes",
            "The free room on each of those disks",
            disks(|disk| disk.free_bytes),
        ),
        family(
            "disk_reclaimable_bytes",
            "What discarded clones take there, and give up at need",
            disks(|disk| disk.reclaimable_bytes),
        ),
        family(
            "disk_low",
            "Whether each of those disks is low on room, or full",
            disks(|disk| (disk.state != SpaceState::Ok).into()),
        ),
        family(
            "disk_full",
            "Whether each of those disks is full",
            disks(|disk| (disk.state == SpaceState::Full).into()),
        ),
        family(
            "images_offline",
            "Whether the generations and clones are offline",
            [(String::new(), flag(status.images_offline.is_some()))],
        ),
        family(
            "machines_waiting",
            "Requests for a clone that wait for the operator",
            [(
                String::new(),
                status.known_machines.iter().filter(|one| one.waiting.is_some()).count() as f64,
            )],
        ),
        family(
            "generation",
            "The current generation of each public unit",
            status
                .generations
                .iter()
                .filter(|one| one.is_current)
                .map(|one| (labels([("unit", &one.unit)]), one.generation.into())),
        ),
        family(
            "machine_stuck",
            "Whether each machine is stuck at its boot stage",
            machines().map(|(labels, machine)| (labels, flag(machine.is_stuck))),
        ),
        family(
            "leg_in_step",
            "Whether each leg of each mirrored unit is NORMAL",
            status.pools.iter().flat_map(|pool| {
                pool.legs.iter().map(|leg| {
                    (
                        labels([
                            ("client", &pool.client),
                            ("unit", &pool.unit),
                            ("server", &leg.server),
                        ]),
                        flag(leg.state == LegState::Normal),
                    )
                })
            }),
        ),
        family(
            "refusals_total",
            "What each protocol and boot service has refused or ignored",
            status
                .refusals
                .counts
                .iter()
                .map(|(service, count)| (labels([("service", service)]), *count as f64)),
        ),
        family(
            "sessions",
            "Sessions",
            activity
                .transports
                .keys()
                .map(|one| (on(*one), 0.0))
                .chain(activity.sessions.iter().map(|one| (on(one.transport), 1.0))),
        ),
        family(
            "resent_packets_total",
            "Packets that the server sent again",
            activity.transports.iter().map(|(one, all)| (on(*one), all.resent_packets as f64)),
        ),
    ]
    .concat();
    for (name, help, figure) in COUNTERS {
        text += &family(
            name,
            help,
            activity.transports.iter().map(|(one, all)| (on(*one), figure(&all.counters))),
        );
        let opens = activity.open_units.iter().map(|open| {
            (labels([("client", &open.client), ("unit", &open.unit)]), figure(&open.counters))
        });
        text +=
            &family(&format!("unit_{name}"), &format!("{help}, since the unit was opened"), opens);
    }
    text
}

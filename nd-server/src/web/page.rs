//! The status page. It has no script, and fetches nothing.

use super::history::{History, POINTS, Point};
use nd_base::human_size;
use nd_control::images::{DiskSpace, Problem, SpaceState};
use nd_control::rates::{ClientRates, by_client};
use nd_control::refusals::RefusalReport;
use nd_control::{Status, UnitReport};
use std::collections::{BTreeMap, HashSet};

/// Of each table and disk. The JSON has them all.
const MAX_ROWS: usize = 2000;
const MAX_PROBLEMS: usize = 20;

fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(partition_table::printable(text), |text, (letter, entity)| {
        text.replace(*letter, entity)
    })
}

/// Each row says whether it needs attention.
fn table<const N: usize>(
    title: &str,
    headings: [&str; N],
    numeric: &[usize],
    rows: impl Iterator<Item = (bool, [String; N])>,
) -> String {
    let cells = |tag: &str, cells: [&str; N]| -> String {
        let class = |column: usize| if numeric.contains(&column) { " class=number" } else { "" };
        cells
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("<{tag}{}>{}</{tag}>", class(column), escape(cell)))
            .collect()
    };
    let row = |(is_bad, row): (bool, [String; N])| {
        format!(
            "<tr{}>{}</tr>\n",
            if is_bad { " class=bad" } else { "" },
            cells("td", row.each_ref().map(String::as_str))
        )
    };
    match rows.take(MAX_ROWS).map(row).collect::<String>() {
        rows if rows.is_empty() => String::new(),
        rows => format!(
            "<section><h2>{title}</h2><table><tr>{}</tr>\n{rows}</table></section>\n",
            cells("th", headings)
        ),
    }
}

/// Its class, its name and its figure.
type Line = (&'static str, &'static str, fn(&Point) -> f64);

fn plot(title: &str, history: &History, lines: &[Line], say: fn(f64) -> String) -> String {
    let values = lines.iter().flat_map(|(.., figure)| history.points.iter().map(figure));
    let most = values.fold(0.0, f64::max);
    let mut legend = String::new();
    let mut curves = String::new();
    for (class, name, figure) in lines {
        legend += &format!(
            "<i class={class}></i>{name} {}",
            say(history.points.back().map_or(0.0, figure))
        );
        let places = (POINTS - history.points.len()..).zip(&history.points);
        let points: String = places
            .map(|(x, point)| format!("{x},{:.1} ", 99.0 - 97.0 * figure(point) / most.max(1.0)))
            .collect();
        curves += &format!("<polyline class={class} points='{points}'/>");
    }
    format!(
        "<section><h2>{title} <small>{legend}</small></h2><svg role=img aria-label='{title}' viewBox='0 0 {} 100' preserveAspectRatio=none>{curves}</svg>\
         <p>The last 5 minutes. The peak is {}.</p></section>\n",
        POINTS - 1,
        say(most)
    )
}

fn disks(status: &Status) -> String {
    let opens = status.activity.open_units.iter();
    let open: HashSet<(Option<&str>, &str)> = opens
        .map(|open| ((!open.unit.starts_with("ndp")).then_some(&*open.client), &*open.unit))
        .collect();
    let mut devices: BTreeMap<&str, Vec<&UnitReport>> = BTreeMap::new();
    for unit in &status.units {
        devices.entry(&unit.device).or_default().push(unit);
    }
    let mut maps = String::new();
    for (device, units) in devices.iter().take(MAX_ROWS) {
        let extent = |unit: &UnitReport| {
            unit.offset
                .zip(unit.size)
                .map_or((0, 0), |(offset, size)| (offset.bytes(), size.bytes()))
        };
        let end = |unit: &&UnitReport| {
            unit.device_size
                .map_or(extent(unit).0.saturating_add(extent(unit).1), |size| size.bytes())
        };
        let whole = units.iter().map(end).max().unwrap_or(0);
        let percent = |bytes: u64| bytes as f64 * 100.0 / whole.max(1) as f64;
        maps += &format!("<p>{}, {}</p><div class=disk>", escape(device), human_size(whole));
        for unit in units.iter().take(MAX_ROWS) {
            let (offset, size) = extent(unit);
            let name: String = unit.unit.to_string();
            let state = match &unit.offline {
                Some(_) => "offline",
                None if open.contains(&(unit.client.as_deref(), &*name)) => "open",
                None => "idle",
            };
            let title = escape(&format!("{} {name}", unit.client.as_deref().unwrap_or("public")));
            maps += &format!(
                "<span class={state} style='left:{:.3}%;width:{:.3}%' title='{title}, {}, {state}'>{title}</span>",
                percent(offset),
                percent(size),
                human_size(size)
            );
        }
        maps += "</div>\n";
        maps.extend(
            units
                .iter()
                .filter_map(|unit| unit.offline.as_ref())
                .take(3)
                .map(|why| format!("<p class=bad>{}</p>", escape(why))),
        );
    }
    if maps.is_empty() {
        maps
    } else {
        format!(
            "<section><h2>Disks <small><i class=open></i>open<i class=idle></i>idle<i class=offline></i>offline</small></h2>{maps}</section>\n"
        )
    }
}

fn problems(status: &Status) -> String {
    let line = |problem: &Problem| {
        let class: &str = if problem.is_fault { " class=bad" } else { "" };
        format!("<p{class}>{}</p>", escape(&problem.to_string()))
    };
    match status.problems.iter().take(MAX_PROBLEMS).map(line).collect::<String>() {
        lines if lines.is_empty() => lines,
        lines => format!("<section><h2>Needs attention</h2>{lines}</section>\n"),
    }
}

pub fn render(status: &Status, history: &History) -> String {
    let mut clients = Vec::from_iter(by_client(
        status,
        &history.earlier.1,
        history.earlier.0.elapsed().as_secs_f64(),
    ));
    clients.sort_by_key(|(_, rates)| !rates.is_stuck);
    let generations = status.generations.iter().map(|one| {
        let state = if one.is_current { "current" } else { "" };
        (
            false,
            [
                one.unit.to_string(),
                one.generation.to_string(),
                state.into(),
                human_size(one.bytes),
                one.users.len().to_string(),
                one.source.clone(),
            ],
        )
    });
    let clones = status.clones.iter().map(|one| {
        let base = one
            .base
            .zip(one.generation)
            .map(|(base, number)| format!("{base}, generation {number}"));
        let mode = one.mode.clone().unwrap_or("not in the table".into());
        (
            false,
            [
                one.client.clone(),
                one.unit.to_string(),
                base.unwrap_or_default(),
                mode,
                human_size(one.bytes),
                human_size(one.used_bytes),
            ],
        )
    });
    let bytes: [Line; 2] = [
        ("read", "read", |point| point.read_bytes),
        ("write", "written", |point| point.written_bytes),
    ];
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'><meta http-equiv=refresh content=5>\
         <link rel=icon href='data:,'><title>nd</title><style>{}</style>\n\
         <header><h1>nd</h1><p>{}, version {}. Open units: {}. <a href=status.json>JSON</a>, <a href=metrics>metrics</a></p></header>\n\
         {}<div class=plots>{}{}</div>{}{}{}{}{}{}</html>\n",
        include_str!("page.css"),
        if status.serving { "Serving" } else { "<b class=bad>Off</b>" },
        status.version,
        status.activity.open_units.len(),
        problems(status),
        plot("Throughput", history, &bytes, |rate| human_size(rate as u64) + "/s"),
        plot("Requests", history, &[("read", "all", |point| point.requests)], |rate| format!(
            "{rate:.0}/s"
        )),
        table(
            "Machines",
            ClientRates::HEADINGS,
            &[4, 5, 6, 7, 8],
            clients.iter().map(|(name, rates)| (rates.is_stuck, rates.cells(name)))
        ),
        table(
            "Refused",
            RefusalReport::HEADINGS,
            &[2, 3],
            status.refusals.recent.iter().take(MAX_PROBLEMS).map(|one| (false, one.cells()))
        ),
        disks(status),
        table(
            "Room",
            DiskSpace::HEADINGS,
            &[1, 2, 3],
            status.space.iter().map(|disk| (disk.state != SpaceState::Ok, disk.cells()))
        ),
        table("Images", ["UNIT", "GENERATION", "", "SIZE", "USERS", "FROM"], &[3, 4], generations),
        table("Clones", ["CLIENT", "UNIT", "CLONE OF", "MODE", "SIZE", "USED"], &[4, 5], clones),
    )
}

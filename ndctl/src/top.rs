//! `ndctl top`.

use crate::output::{self, section};
use anyhow::{Result, bail};
use nd_control::rates::{ClientRates, by_client};
use nd_control::{Reply, Request, Status};
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};
use std::{path::Path, thread};

#[derive(clap::Args)]
pub struct TopFlags {
    /// Between screens
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = parse_interval)]
    interval: Duration,
    /// End after this many screens [default: never on a terminal, and else 1]
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number from 0.1 to 3600".into())
}

fn sample(control: &Path) -> Result<(Instant, Box<Status>)> {
    match nd_control::ask(control, &Request::Status)? {
        Reply::Status(status) => Ok((Instant::now(), status)),
        _ => bail!("the server gave no status: use the ndctl of its release"),
    }
}

fn screen(status: &Status, earlier: &Status, seconds: f64) -> String {
    let mut clients = Vec::from_iter(by_client(status, &earlier.activity, seconds));
    clients.sort_by_key(|(_, rates)| {
        (!rates.is_stuck, std::cmp::Reverse((rates.read_bytes + rates.written_bytes) as u64))
    });
    let total = |figure: fn(&ClientRates) -> f64| {
        nd_base::human_size(clients.iter().map(|(_, rates)| figure(rates)).sum::<f64>() as u64)
    };
    format!(
        "{}, version {}: {}, {}/s read, {}/s written\n\n{}",
        if status.serving { "Serving" } else { "Off" },
        status.version,
        output::count(clients.len(), "client"),
        total(|rates| rates.read_bytes),
        total(|rates| rates.written_bytes),
        section(
            ClientRates::HEADINGS,
            &[2, 4, 5, 6, 7, 8],
            clients.iter().map(|(name, rates)| rates.cells(name))
        )
    )
}

/// On a terminal each screen replaces the last, and it waits out a restart of the server.
pub fn run(control: &Path, flags: &TopFlags) -> Result<()> {
    let is_live: bool = io::stdout().is_terminal();
    let mut last = sample(control)?;
    for _ in 0..flags.count.unwrap_or(if is_live { u64::MAX } else { 1 }) {
        thread::sleep(flags.interval);
        let text = match sample(control) {
            Ok(next) => {
                let earlier = std::mem::replace(&mut last, next);
                screen(&last.1, &earlier.1, (last.0 - earlier.0).as_secs_f64())
            }
            Err(error) if is_live => partition_table::printable(&error.to_string()),
            Err(error) => return Err(error),
        };
        if is_live {
            let (rows, columns) = console::Term::stdout().size();
            let fit =
                |line: &str| line.chars().take(columns.into()).collect::<String>() + "\x1b[K\n";
            let lines: String =
                text.lines().take(usize::from(rows).saturating_sub(1)).map(fit).collect();
            output::print(&format!("\x1b[H{lines}\x1b[J"))?;
        } else {
            output::print(&text)?;
        }
    }
    Ok(())
}

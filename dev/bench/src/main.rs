//! nd and its peers, measured in turn in one run. docs/performance.md has the method. Run it as `cargo xtask bench`.

mod boot;
mod chart;
mod checksums;
mod clients;
mod cost;
mod crowd;
mod debian;
mod disks;
mod guests;
mod links;
mod load;
mod nbd;
mod other_servers;
mod peers;
mod pools;
mod report;
mod slow_flush;
mod storm;
mod tables;

use clap::Parser;
use report::Report;
use std::{fs, path::PathBuf};

type Group = (&'static str, fn(&mut Report));

const GROUPS: [Group; 23] = [
    ("guest", guests::two_processors),
    ("single", guests::one_processor),
    ("no-ublk", guests::without_ublk),
    ("fsync", guests::slow_flush),
    ("boot", boot::real),
    ("far", boot::far),
    ("storm", storm::unshaped),
    ("gigabit", storm::behind_one_link),
    ("peers", peers::nbd_door),
    ("client", peers::own_protocol),
    ("raw", links::raw_ip),
    ("key", links::keyed),
    ("clone", disks::clone),
    ("cold", disks::cold),
    ("slow", disks::beside_slow),
    ("flood", crowd::flood),
    ("links", links::slow_and_far),
    ("cost", cost::run),
    ("rnbd", guests::rnbd),
    ("mirror", pools::mirror),
    ("ceph", pools::ceph),
    ("tables", tables::run),
    ("crc", checksums::run),
];

/// Prints each comparison as a row of a Markdown table.
#[derive(Parser)]
#[command(name = "cargo xtask bench")]
struct Arguments {
    /// Times that each thing is measured
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// Of each measurement
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..=600))]
    seconds: u16,
    /// Also draw the comparison with the NBD peers, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Keep the Debian image and its recorded boot here, and use them again [default: a new image for each run]
    #[arg(long, value_name = "DIR")]
    image_folder: Option<PathBuf>,
    /// [default: all]
    #[arg(value_parser = GROUPS.map(|(name, _)| name))]
    groups: Vec<String>,
}

fn main() {
    let Arguments { rounds, seconds, chart, image_folder, groups } = Arguments::parse();
    nd_lab::raise_descriptor_limit();
    let scratch = nd_lab::Scratch::new();
    let image_folder: PathBuf = image_folder.unwrap_or_else(|| scratch.path().into());
    let mut report = Report::new(rounds.into(), seconds.into(), image_folder);
    for (_, run) in GROUPS
        .iter()
        .filter(|(name, _)| groups.is_empty() || groups.iter().any(|group| group == name))
    {
        run(&mut report);
    }
    if let Some(path) = chart {
        fs::write(path, chart::draw(&report.bars)).expect("writing the chart");
    }
}

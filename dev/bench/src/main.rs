//! nd and its peers, measured in turn in one run. docs/performance.md has the method. Run it as `cargo xtask bench`.

mod chart;
mod checksums;
mod clients;
mod cost;
mod crowd;
mod disks;
mod guests;
mod links;
mod load;
mod peers;
mod pools;
mod report;
mod storm;
mod tables;

use clap::Parser;
use report::Report;
use std::{fs, path::PathBuf};

type Group = (&'static str, fn(&mut Report));

const GROUPS: [Group; 16] = [
    ("peers", peers::run),
    ("raw", links::raw_ip),
    ("key", links::keyed),
    ("clone", disks::clone),
    ("cold", disks::cold),
    ("slow", disks::beside_slow),
    ("storm", storm::run),
    ("flood", crowd::flood),
    ("links", links::slow_and_far),
    ("cost", cost::run),
    ("rnbd", guests::rnbd),
    ("guest", guests::attached),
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
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// Of each measurement
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..=600))]
    seconds: u16,
    /// Also draw the comparison with the NBD peers, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// [default: all]
    #[arg(value_parser = GROUPS.map(|(name, _)| name))]
    groups: Vec<String>,
}

fn main() {
    let Arguments { rounds, seconds, chart, groups } = Arguments::parse();
    nd_lab::raise_descriptor_limit();
    let mut report = Report::new(rounds.into(), seconds.into());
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

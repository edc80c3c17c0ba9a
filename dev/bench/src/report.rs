//! Samples, and the table of their ratios.

use crate::debian::Debian;
use std::sync::OnceLock;
use std::{fmt, path::PathBuf};

#[derive(Clone, Debug, Default)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    /// Measures each of N things once in every round, so that a slow minute falls on all alike.
    pub fn in_turn<const N: usize>(
        rounds: usize,
        mut measure: impl FnMut(usize) -> f64,
    ) -> [Self; N] {
        let mut all = [(); N].map(|()| Self::default());
        for _ in 0..rounds {
            for (which, samples) in all.iter_mut().enumerate() {
                samples.0.push(measure(which));
            }
        }
        all
    }

    pub fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() * percent / 100).min(sorted.len() - 1)]
    }

    pub fn median(&self) -> f64 {
        self.percentile(50)
    }
}

/// Three significant digits, or all of a larger number's.
pub fn figure(number: f64) -> String {
    format!("{number:.*}", [100.0, 10.0].iter().filter(|bound| number < **bound).count())
}

/// The median, and the least and greatest.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, least, greatest] =
            [50, 0, 100].map(|percent| figure(self.percentile(percent)));
        if self.0.len() == 1 {
            f.write_str(&median)
        } else {
            write!(f, "{median} ({least}–{greatest})")
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Goal {
    None,
    AtLeast(f64),
    AtMost(f64),
}

impl Goal {
    fn verdict(self, figure: f64) -> String {
        let (sign, bound, is_met) = match self {
            Self::None => return String::new(),
            Self::AtLeast(bound) => ('≥', bound, figure >= bound),
            Self::AtMost(bound) => ('≤', bound, figure <= bound),
        };
        format!("{sign} {bound}{}", if is_met { "" } else { ", **missed**" })
    }
}

pub struct Report {
    pub rounds: usize,
    pub seconds: u64,
    /// For the chart: each load, with every contender's median.
    pub bars: Vec<(String, Vec<(&'static str, f64)>)>,
    image_folder: PathBuf,
    debian: OnceLock<Debian>,
}

impl Report {
    pub fn new(rounds: usize, seconds: u64, image_folder: PathBuf) -> Self {
        println!(
            "| Work | nd | Compared with | Its result | Ratio | Goal |\n|---|---|---|---|---|---|"
        );
        Self { rounds, seconds, bars: Vec::new(), image_folder, debian: OnceLock::new() }
    }

    /// The image that the groups which boot share. It is built on first use.
    pub fn debian(&self) -> &Debian {
        self.debian.get_or_init(|| Debian::in_folder(&self.image_folder))
    }

    /// The goal is for the ratio.
    pub fn compare(&self, work: &str, ours: &Samples, peer: (&str, &Samples), goal: Goal) {
        print_row(work, ours, peer, &goal.verdict(ours.median() / peer.1.median()));
    }

    /// The goal is for our figure.
    pub fn compare_with_own_goal(
        &self,
        work: &str,
        ours: &Samples,
        peer: (&str, &Samples),
        goal: Goal,
    ) {
        print_row(work, ours, peer, &goal.verdict(ours.median()));
    }

    pub fn state(&self, work: &str, ours: &Samples, goal: Goal) {
        println!("| {work} | {ours} | | | | {} |", goal.verdict(ours.median()));
    }
}

fn print_row(work: &str, ours: &Samples, (peer, theirs): (&str, &Samples), verdict: &str) {
    let ratio: f64 = ours.median() / theirs.median();
    println!("| {work} | {ours} | {peer} | {theirs} | {ratio:.2} | {verdict} |");
}

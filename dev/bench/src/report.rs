//! Samples, and the table of their ratios.

use std::fmt;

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
}

impl Report {
    pub fn new(rounds: usize, seconds: u64) -> Self {
        println!("| Work | nd | Against | | Ratio | Goal |\n|---|---|---|---|---|---|");
        Self { rounds, seconds, bars: Vec::new() }
    }

    pub fn compare(
        &self,
        work: &str,
        ours: &Samples,
        (peer, theirs): (&str, &Samples),
        goal: Goal,
    ) {
        let ratio = ours.median() / theirs.median();
        println!("| {work} | {ours} | {peer} | {theirs} | {ratio:.2} | {} |", goal.verdict(ratio));
    }

    pub fn state(&self, work: &str, ours: &Samples, goal: Goal) {
        println!("| {work} | {ours} | | | | {} |", goal.verdict(ours.median()));
    }
}

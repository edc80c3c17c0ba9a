//! Building the programs of tests, and running several of them at once.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;
use std::time::Instant;

use serde_json::Value;

use crate::commands::{Result, as_root, cargo, is_root, json_from, run_visibly};
use crate::failures;

/// These take minutes. They start first, so that the short suites fill the gaps at the end.
const LONGEST: [&str; 5] = [
    "tests/tests/debian/main.rs",
    "tests/tests/installed_service.rs",
    "tests/tests/pools/main.rs",
    "tests/tests/kernel_rnbd.rs",
    "tests/tests/diskless_boot.rs",
];

#[derive(Clone, Copy)]
pub enum Privilege {
    Root,
    /// It runs without the tests in modules called `needs_root`, and the lab refuses whatever needs root, packages or guests.
    None,
}

/// One program of tests.
pub struct Suite {
    /// Its root file, relative to the workspace.
    pub name: String,
    /// Each is `NAME=VALUE`.
    pub variables: Vec<OsString>,
    program: PathBuf,
    folder: PathBuf,
    privilege: Privilege,
}

/// Builds the programs, and the suite `name` of `tests/tests/`.
pub fn build_one(name: &str) -> Result<Suite> {
    build(&["--test", name], Privilege::Root)?.pop().ok_or(format!("there is no suite {name}"))
}

/// Builds the programs, the examples, and the suites that cargo's `flags` select. The longest suites come first.
pub fn build(flags: &[&str], privilege: Privilege) -> Result<Vec<Suite>> {
    run_visibly(&mut cargo("build --workspace --bins --examples"))?;
    let mut build = cargo("test --workspace --no-run --message-format=json-render-diagnostics");
    let messages: Vec<Value> = json_from(build.args(flags))?;
    let mut suites: Vec<Suite> =
        messages.iter().filter_map(|message| Suite::of(message, privilege)).collect();
    suites.sort_by_key(|suite| (rank(&suite.name), suite.name.clone()));
    Ok(suites)
}

fn rank(name: &str) -> usize {
    match LONGEST.iter().position(|longest| *longest == name) {
        Some(position) => position,
        None if name.starts_with("tests/") => LONGEST.len(),
        None => LONGEST.len() + 1,
    }
}

/// Runs `suites` and, without filters, the doc tests. It ends with a summary of the failures.
///
/// A suite runs on each core, where cargo would run one at a time. The lab keeps their guests from crowding.
pub fn run_all(suites: Vec<Suite>, filters: &[String]) -> Result {
    let mut runs: Vec<(String, Command)> = Vec::new();
    for suite in suites {
        let mut command: Command = suite.command(&[]);
        if let Privilege::None = suite.privilege {
            command.args(["--skip", "needs_root::"]);
        }
        command.arg("--").args(suite.test_filters(filters));
        runs.push((suite.name, command));
    }
    if filters.is_empty() {
        let position: usize = runs.partition_point(|(name, _)| name.starts_with("tests/"));
        runs.insert(position, ("doc tests".into(), cargo("test --workspace --doc --no-fail-fast")));
    }

    let start = Instant::now();
    let mut passed: usize = 0;
    let mut failed: Vec<String> = Vec::new();
    for (name, result) in run_on_every_core(runs) {
        match result {
            Ok(count) => passed += count,
            Err(summary) => {
                if failed.is_empty() {
                    println!("\n==> The failures again, in short");
                }
                println!("{summary}");
                failed.push(name);
            }
        }
    }
    if !failed.is_empty() {
        return Err(format!("failed: {}", failed.join(", ")));
    }
    if passed == 0 {
        return Err(format!("no test's name or file contains {}", filters.join(" or ")));
    }
    println!("The tests took {} s.\n{passed} passed, 0 failed", start.elapsed().as_secs());
    Ok(())
}

fn run_on_every_core(runs: Vec<(String, Command)>) -> Vec<(String, Result<usize>)> {
    let waiting = Mutex::new(runs.into_iter());
    let next = || waiting.lock().ok()?.next();
    let (sender, results) = std::sync::mpsc::channel();
    let cores: usize = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(|| {
                while let Some((name, command)) = next() {
                    let result: Result<usize> = run_one(&name, command);
                    // The receiver outlives the threads.
                    let _ = sender.send((name, result));
                }
            });
        }
    });
    results.try_iter().collect()
}

/// Returns how many tests passed, or else a summary of the failures.
fn run_one(name: &str, mut command: Command) -> Result<usize> {
    let start = Instant::now();
    let output =
        command.output().map_err(|error| format!("FAILED {name}: cannot run it: {error}"))?;
    let report = String::from_utf8_lossy(&output.stdout);
    if !output.status.success() {
        let errors = String::from_utf8_lossy(&output.stderr);
        println!("FAILED {name}\n{report}{errors}");
        return Err(failures::summary(name, output.status, &report, &errors));
    }
    let count = |rest: &str| rest.split(' ').next()?.parse::<usize>().ok();
    let passed: usize = report.split("test result: ok. ").skip(1).filter_map(count).sum();
    if passed > 0 {
        println!("ok {passed:4} tests {:6.1} s  {name}", start.elapsed().as_secs_f32());
    }
    Ok(passed)
}

/// `env`, for a quick run. Root gives up its capabilities, so that a test which needs them fails for root too.
fn without_privilege() -> Command {
    let mut command = Command::new("env");
    if is_root() {
        command.args(["setpriv", "--bounding-set=-all", "--inh-caps=-all", "env"]);
    }
    command.args(["ND_LAB_BUILT=1", "ND_LAB_QUICK=1"]);
    command
}

impl Suite {
    /// The suite whose build cargo's `message` announces, if it does that.
    fn of(message: &Value, privilege: Privilege) -> Option<Self> {
        if message["profile"]["test"] != true {
            return None;
        }
        let source = PathBuf::from(message["target"]["src_path"].as_str()?);
        Some(Self {
            name: source.strip_prefix(nd_lab::workspace()).unwrap_or(&source).display().to_string(),
            variables: Vec::new(),
            program: message["executable"].as_str()?.into(),
            folder: PathBuf::from(message["manifest_path"].as_str()?).parent()?.to_owned(),
            privilege,
        })
    }

    /// The command that runs it, with more variables, each as `NAME=VALUE`.
    pub fn command(&self, variables: &[OsString]) -> Command {
        let mut command: Command = match self.privilege {
            Privilege::Root => as_root("env"),
            Privilege::None => without_privilege(),
        };
        command.args(&self.variables).args(variables).arg(&self.program).current_dir(&self.folder);
        command
    }

    pub fn has_tests(&self, filters: &[String]) -> bool {
        let mut list = Command::new(&self.program);
        list.args(["--list", "--format=terse", "--"]).args(self.test_filters(filters));
        list.output().is_ok_and(|output| !output.stdout.is_empty())
    }

    /// All of its tests run if its own name matches.
    fn test_filters<'a>(&self, filters: &'a [String]) -> &'a [String] {
        if filters.iter().any(|filter| self.name.contains(filter)) { &[] } else { filters }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_suites_exist_and_go_first() {
        for name in LONGEST {
            assert!(nd_lab::workspace().join(name).exists(), "{name}");
            assert!(rank(name) < rank("tests/tests/addresses/main.rs"));
        }
    }

    #[test]
    fn a_run_counts_the_tests_of_every_report_and_fails_with_its_program() {
        let shell = |script: &str| {
            let mut command = Command::new("sh");
            command.args(["-c", script]);
            command
        };
        let reports: &str = "echo 'test result: ok. 2 passed;'; echo 'test result: ok. 3 passed;'";
        assert_eq!(run_one("suite", shell(reports)), Ok(5));
        let summary: String = run_one("suite", shell(&format!("{reports}; exit 1"))).unwrap_err();
        assert!(summary.starts_with("FAILED suite"), "{summary}");
    }
}

//! The whole test run.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::Instant;

use nd_lab::packages;
use serde_json::Value;

use crate::{Result, as_root, cargo, compat, run_visibly, step};

/// One program of tests.
pub struct Suite {
    name: String,
    program: PathBuf,
    folder: PathBuf,
    /// Each is `NAME=VALUE`.
    variables: Vec<OsString>,
}

pub fn run(filters: &[String]) -> Result {
    step("Checking for Debian packages");
    packages::install(&["demo", "rdma", "debian", "test"]);
    step("Checking formatting and lints");
    run_visibly(&mut cargo("fmt --all --check"))?;
    run_visibly(&mut cargo("clippy --workspace --all-targets -- -D warnings"))?;
    step("Building");
    let mut suites: Vec<Suite> = build_suites(&[])?;
    for suite in &mut suites {
        if suite.name.starts_with(compat::SUITE) && suite.has_tests(filters) {
            suite.variables.push(compat::build_releases()?);
        }
    }
    step("Testing");
    // sudo asks for its password here, once, and not from several threads.
    run_visibly(&mut as_root("true"))?;
    let start = Instant::now();
    let passed = run_suites(&suites, filters)?;
    if filters.is_empty() {
        run_visibly(&mut cargo("test --quiet --workspace --doc"))?;
    } else if passed == 0 {
        return Err(format!("no test's name or file contains {}", filters.join(" or ")));
    }
    println!("The tests took {} s.\n{passed} passed, 0 failed", start.elapsed().as_secs());
    Ok(())
}

/// Builds the programs, and the suite `name` of `tests/tests/`.
pub fn build_suite(name: &str) -> Result<Suite> {
    build_suites(&["--test", name])?.pop().ok_or(format!("there is no suite {name}"))
}

/// Builds the programs, and the suites that cargo's `flags` select.
fn build_suites(flags: &[&str]) -> Result<Vec<Suite>> {
    run_visibly(&mut cargo("build --workspace --bins"))?;
    let mut build = cargo("test --workspace --no-run --message-format=json-render-diagnostics");
    let output = build
        .args(flags)
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| format!("cannot run cargo: {error}"))?;
    if !output.status.success() {
        return Err("the tests do not build".into());
    }
    let suite = |message: Value| {
        let source = PathBuf::from(message["target"]["src_path"].as_str()?);
        Some(Suite {
            name: source.strip_prefix(nd_lab::workspace()).unwrap_or(&source).display().to_string(),
            program: message["executable"]
                .as_str()
                .filter(|_| message["profile"]["test"] == true)?
                .into(),
            folder: PathBuf::from(message["manifest_path"].as_str()?).parent()?.to_owned(),
            variables: Vec::new(),
        })
    };
    let messages = serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter()
        .map_while(std::result::Result::ok);
    let mut suites: Vec<_> = messages.filter_map(suite).collect();
    // The slow ones go first, so that the quick ones fill the gaps at the end.
    suites.sort_by_key(|suite| (!suite.name.starts_with("tests/"), suite.name.clone()));
    Ok(suites)
}

/// Runs a suite for each core, where cargo would run one at a time. The lab keeps their guests from crowding.
fn run_suites(suites: &[Suite], filters: &[String]) -> Result<usize> {
    let waiting = Mutex::new(suites.iter());
    let next = || waiting.lock().ok()?.next();
    let work = || std::iter::from_fn(next).map(|suite| suite.run(filters)).collect::<Vec<_>>();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let results: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap_or_else(|_| vec![Err("xtask".into())]))
            .collect()
    });
    let failed: Vec<_> = results.iter().filter_map(|result| result.clone().err()).collect();
    if failed.is_empty() {
        Ok(results.iter().flatten().sum())
    } else {
        Err(format!("failed: {}", failed.join(", ")))
    }
}

impl Suite {
    /// Runs it as root, with more variables, each as `NAME=VALUE`.
    pub fn command(&self, variables: &[OsString]) -> Command {
        let mut command: Command = as_root("env");
        command.args(&self.variables).args(variables).arg(&self.program).current_dir(&self.folder);
        command
    }

    /// All of its tests run if its own name matches.
    fn test_filters<'a>(&self, filters: &'a [String]) -> &'a [String] {
        if filters.iter().any(|filter| self.name.contains(filter)) { &[] } else { filters }
    }

    fn has_tests(&self, filters: &[String]) -> bool {
        let mut list = Command::new(&self.program);
        list.args(["--list", "--format=terse", "--"]).args(self.test_filters(filters));
        list.output().is_ok_and(|output| !output.stdout.is_empty())
    }

    /// Returns how many tests passed, or else the suite's name.
    fn run(&self, filters: &[String]) -> Result<usize> {
        let name = &self.name;
        let mut command: Command = self.command(&[]);
        command.arg("--").args(self.test_filters(filters));
        let start = Instant::now();
        let output = command.output().map_err(|error| format!("{name} ({error})"))?;
        let report = String::from_utf8_lossy(&output.stdout);
        if !output.status.success() {
            println!("FAILED {name}\n{report}{}", String::from_utf8_lossy(&output.stderr));
            return Err(name.clone());
        }
        let summary = report
            .rsplit_once("test result: ok. ")
            .and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
        let passed = summary.unwrap_or(0);
        if passed > 0 {
            println!("ok {passed:4} tests {:6.1} s  {name}", start.elapsed().as_secs_f32());
        }
        Ok(passed)
    }
}

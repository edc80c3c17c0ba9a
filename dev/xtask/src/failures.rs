//! A short account of a suite's failures. It goes at the end of a run, since CI may cut the middle out of a long log.

use std::fmt::Display;

const PANIC_LINES: usize = 8;
const LAST_LINES: usize = 25;
/// In bytes. A failed comparison of two disks prints both on one line.
const LONGEST_LINE: usize = 300;

/// For each failed test in `report`, its name, its panics and the end of its output.
///
/// `report` and `errors` are what the suite printed on its two streams, and `status` is how it ended.
pub fn summary(suite: &str, status: impl Display, report: &str, errors: &str) -> String {
    let mut summary = String::new();
    let tests: Vec<(&str, Vec<&str>)> = failed_tests(report);
    for (name, output) in &tests {
        summary += &format!("FAILED {suite}: {name}\n");
        let output: Vec<&str> = without_backtraces(output);
        let last: usize = output.len().saturating_sub(LAST_LINES);
        // The first panic is the cause, and the processes' logs that follow may have pushed it far up.
        let panic = output.iter().position(|line| is_panic(line)).unwrap_or(last).min(last);
        let panic_end: usize = (panic + PANIC_LINES).min(last);
        summary += &indented(&output[panic..panic_end]);
        if panic_end < last {
            summary += "    [...]\n";
        }
        summary += &indented(&output[last..]);
    }
    if tests.is_empty() {
        summary += &format!("FAILED {suite}: it ended with {status}, and named no failed test\n");
        for stream in [report, errors] {
            let lines: Vec<&str> = stream.lines().collect();
            summary += &indented(&lines[lines.len().saturating_sub(LAST_LINES)..]);
        }
    }
    summary
}

/// The name and the lines of output of each.
fn failed_tests(report: &str) -> Vec<(&str, Vec<&str>)> {
    let mut tests: Vec<(&str, Vec<&str>)> = Vec::new();
    let mut is_in_output: bool = false;
    for line in report.lines() {
        if let Some(name) =
            line.strip_prefix("---- ").and_then(|it| it.strip_suffix(" stdout ----"))
        {
            tests.push((name, Vec::new()));
            is_in_output = true;
        } else if line == "failures:" {
            is_in_output = false;
        } else if is_in_output && let Some((_, output)) = tests.last_mut() {
            output.push(line);
        }
    }
    tests
}

/// Leaves out blank lines too.
fn without_backtraces<'a>(lines: &[&'a str]) -> Vec<&'a str> {
    let mut kept: Vec<&str> = Vec::new();
    let mut is_in_backtrace: bool = false;
    for &line in lines {
        let is_frame: bool = is_in_backtrace && line.starts_with(' ');
        is_in_backtrace = is_frame || line == "stack backtrace:";
        let is_hint: bool = line.starts_with("note: ") && line.contains("RUST_BACKTRACE");
        if !is_in_backtrace && !is_hint && !line.trim().is_empty() {
            kept.push(line);
        }
    }
    kept
}

fn is_panic(line: &str) -> bool {
    line.starts_with("thread '") && line.contains(" panicked at ")
}

fn indented(lines: &[&str]) -> String {
    let indent = |line: &&str| format!("    {}\n", &line[..line.floor_char_boundary(LONGEST_LINE)]);
    lines.iter().map(indent).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_failed_test_gets_its_panic_and_the_end_of_its_output() {
        let log: String = (0..100).map(|number| format!("log {number}\n")).collect();
        let report: String = format!(
            "test good ... ok\n\nfailures:\n\n---- long stdout ----\nsetting up\n\n\
            thread 'long' (7) panicked at a.rs:1:2:\nthe cause\n\
            stack backtrace:\n   0: frame\n             at b.rs:3\n\
            note: run with `RUST_BACKTRACE=full`\n---- output of nd-server\n{log}\n\
            ---- short stdout ----\n\nthread 'short' (8) panicked at c.rs:4:5:\n{}\n\n\
            failures:\n    long\n    short\n\ntest result: FAILED.\n",
            "€".repeat(1000)
        );
        let summary: String = summary("suite", 101, &report, "");
        let (long, short) = summary.split_once("FAILED suite: short\n").unwrap();
        let start: &str = "FAILED suite: long\n    thread 'long' (7) panicked at a.rs:1:2:\n    \
            the cause\n    ---- output of nd-server\n";
        assert!(long.starts_with(start), "{long}");
        assert!(long.contains("log 4\n    [...]\n    log 75\n") && long.ends_with("log 99\n"));
        let message: String = "€".repeat(100);
        assert_eq!(short, format!("    thread 'short' (8) panicked at c.rs:4:5:\n    {message}\n"));
    }

    #[test]
    fn a_suite_that_crashes_gets_the_end_of_both_streams() {
        let summary: String = summary("suite", "signal 6", "test a ... ok\n", "stack overflow\n");
        assert!(summary.contains("signal 6"));
        assert!(summary.ends_with("    test a ... ok\n    stack overflow\n"));
    }
}

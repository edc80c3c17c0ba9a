//! The rules for whole packages: what they depend on, and what a library has at its top.

use crate::finding::Finding;
use crate::workspace::{Package, Workspace};

/// The protocol crates that are not in `proto/`.
const OTHER_PROTOCOLS: [&str; 2] = ["rnbd", "rtrs"];

/// The pairs of crates that make up one protocol. The first may depend on the second.
const ONE_PROTOCOL: [(&str, &str); 2] = [("nd-link", "nd-proto"), ("rnbd", "rtrs")];

fn is_program(package: &Package) -> bool {
    package.programs.iter().any(|program| program.root_file.ends_with("src/main.rs"))
}

fn is_protocol(package: &Package) -> bool {
    package.folder.starts_with("proto") || OTHER_PROTOCOLS.contains(&package.name.as_str())
}

/// These test and measure the programs, so they may depend on them.
fn is_for_development(package: &Package) -> bool {
    package.folder.starts_with("dev") || package.folder.starts_with("tests")
}

pub(crate) fn check_dependencies(workspace: &Workspace, package: &Package) -> Vec<Finding> {
    let is_library: bool = !is_program(package) && !is_for_development(package);
    let mut findings: Vec<Finding> = Vec::new();
    for (name, line) in &package.dependencies {
        let Some(other) = workspace.packages.iter().find(|it| it.name == *name) else { continue };
        let is_one_protocol: bool = ONE_PROTOCOL.contains(&(&package.name, name));
        let what: &str = if is_library && is_program(other) {
            "a program"
        } else if is_protocol(package) && is_protocol(other) && !is_one_protocol {
            "the crate of another protocol"
        } else {
            continue;
        };
        let problem: String = format!(
            "{} may not depend on {name}, which is {what}: move what they share to a crate below both",
            package.name
        );
        findings.push(Finding::new(&package.folder.join("Cargo.toml"), *line, problem));
    }
    findings
}

pub(crate) fn check_documentation(package: &Package) -> Vec<Finding> {
    let Some(library) = &package.library else { return Vec::new() };
    let mut problems: Vec<&str> = Vec::new();
    if !library.lints.contains("missing_docs") {
        problems.push("this library needs #![warn(missing_docs)]");
    }
    if !has_runnable_example(&library.documentation) {
        problems.push("this library needs an example at its top that runs and asserts something");
    }
    if !package.runs_doc_tests {
        problems.push(
            "this library's example does not run: remove `doctest = false` from its manifest",
        );
    }
    problems.into_iter().map(|problem| Finding::new(&library.root_file, 1, problem)).collect()
}

fn has_runnable_example(documentation: &[String]) -> bool {
    // The words after the fence that opened the block, while inside one.
    let mut block: Option<&str> = None;
    for line in documentation {
        if let Some(words) = line.trim().strip_prefix("```") {
            block = if block.is_some() { None } else { Some(words) };
        } else if matches!(block, Some("" | "rust")) && line.contains("assert") {
            return true;
        }
    }
    false
}

pub(crate) fn check_path_attributes(package: &Package) -> Vec<Finding> {
    let problem: &str = "#[path] compiles a second copy of a file: use its crate's interface";
    let attributes = package.crates().flat_map(|tree| &tree.path_attributes);
    attributes.map(|(file, line)| Finding::new(file, *line, problem)).collect()
}

//! `cargo run -p nd-layering [CRATE]`: prints what breaks the rules, in one crate or in all.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use nd_layering::{Finding, Rule, Workspace};

fn main() -> ExitCode {
    match check(std::env::args().nth(1)) {
        Ok(findings) => {
            for finding in &findings {
                println!("{finding}");
            }
            println!("{} findings", findings.len());
            if findings.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
        }
        Err(problem) => {
            eprintln!("nd-layering: {problem}");
            ExitCode::FAILURE
        }
    }
}

fn check(only: Option<String>) -> Result<Vec<Finding>, String> {
    let here: PathBuf = std::env::current_dir().unwrap_or_default();
    let root: &Path = here
        .ancestors()
        .find(|folder| folder.join("Cargo.lock").exists())
        .ok_or("no Cargo.lock is in this folder or above it: run this inside the checkout")?;
    let mut workspace: Workspace = Workspace::read(root)?;
    if let Some(name) = only {
        workspace.keep_only(&name)?;
    }
    Ok(Rule::ALL.iter().flat_map(|rule| rule.check(&workspace)).collect())
}

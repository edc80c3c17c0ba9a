//! The rules for the folders of nd-server.

use std::collections::BTreeSet;

use crate::finding::Finding;
use crate::imports::{Import, imports};
use crate::modules::Crate;
use crate::tokens::Identifier;

/// From the top down. A module that is not here, such as `server`, is above them all.
const LAYERS: [&[&str]; 6] =
    [&["admin", "web", "config"], &["doors"], &["backends"], &["core"], &["io"], &["model"]];

/// The modules of `doors` that are no door: what the doors share, and what starts them.
const NOT_DOORS: &[&str] =
    &["addresses", "flags", "listening", "protocol", "rdma_health", "stream"];

/// The modules of `backends` that are no backend.
const NOT_BACKENDS: &[&str] = &[];

const BACKEND_WORDS: &str =
    "clone overlay generation image library libraries pool leg mirror span local search ceph";
const PROTOCOL_WORDS: &str = "nbd nvme nvmf rnbd rtrs rdma tcp udp classic sun";

/// The standard library's methods that have one of those words.
const STANDARD_METHODS: &str =
    "clone cloned clone_from binary_search binary_search_by binary_search_by_key";

pub(crate) fn check_layers(server: &Crate) -> Vec<Finding> {
    let depth = |name: &str| LAYERS.iter().position(|layer| layer.contains(&name));
    check_imports(server, |parent, from, to| {
        // The operator's side runs the server, so it may import the modules that are in no layer.
        let points_up: bool = depth(to).unwrap_or(0) < depth(from)?;
        let is_wrong: bool = parent.is_empty() && points_up;
        is_wrong.then(|| format!("{from} may not import {to}, which is above it"))
    })
}

pub(crate) fn check_independence(server: &Crate) -> Vec<Finding> {
    check_imports(server, |parent, from, to| {
        let (kind, shared) = match parent {
            [folder] if folder == "doors" => ("door", NOT_DOORS),
            [folder] if folder == "backends" => ("backend", NOT_BACKENDS),
            _ => return None,
        };
        if shared.contains(&from) || shared.contains(&to) {
            return None;
        }
        Some(format!(
            "the {kind} {from} may not import the {kind} {to} (if one of them is no {kind}, say so in {})",
            file!()
        ))
    })
}

/// `judge` is given a module and two of its children. Each file is reported once for each problem.
fn check_imports(
    server: &Crate,
    judge: impl Fn(&[String], &str, &str) -> Option<String>,
) -> Vec<Finding> {
    let imports: Vec<Import<'_>> = imports(server);
    let mut reported: BTreeSet<_> = BTreeSet::new();
    let mut findings: Vec<Finding> = Vec::new();
    for import in &imports {
        if let Some((parent, from, to)) = import.between_siblings()
            && let Some(problem) = judge(parent, from, to)
            && reported.insert((import.file, problem.clone()))
        {
            let problem: String = format!("`{}`: {problem}", import.path);
            findings.push(Finding::new(import.file, import.line, problem));
        }
    }
    findings
}

pub(crate) fn check_core_words(server: &Crate) -> Vec<Finding> {
    let mut findings: Vec<Finding> = Vec::new();
    let is_core = |path: &[String]| path.first().is_some_and(|name| name == "core");
    for (_, module) in server.modules.iter().filter(|(path, _)| is_core(path)) {
        let mut reported: BTreeSet<&str> = BTreeSet::new();
        for identifier in &module.code.identifiers {
            if let Some(word) = forbidden_word(identifier)
                && reported.insert(&identifier.text)
            {
                let problem: String = format!(
                    "`{}` has the word {word}: the core names no backend and no protocol",
                    identifier.text
                );
                findings.push(Finding::new(&module.file, identifier.line, problem));
            }
        }
    }
    findings
}

fn forbidden_word(identifier: &Identifier) -> Option<&'static str> {
    let text: &str = &identifier.text;
    let is_standard: bool = STANDARD_METHODS.split(' ').any(|method| method == text);
    if text == "Clone" || (identifier.is_method && is_standard) {
        return None;
    }
    let words: Vec<String> = words_of(text);
    let is_used = |stem: &&str| {
        let mut endings = words.iter().filter_map(|word| word.strip_prefix(*stem));
        endings.any(|ending| ["", "s", "es", "d", "ed", "ing"].contains(&ending))
    };
    BACKEND_WORDS.split(' ').chain(PROTOCOL_WORDS.split(' ')).find(is_used)
}

/// Splits a name in snake case or camel case into words in lower case.
fn words_of(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut follows_lower_case: bool = false;
    for letter in name.chars() {
        if letter.is_uppercase() && follows_lower_case {
            spaced.push(' ');
        }
        spaced.push(if letter.is_alphabetic() { letter.to_ascii_lowercase() } else { ' ' });
        follows_lower_case = letter.is_lowercase();
    }
    spaced.split_whitespace().map(String::from).collect()
}

//! The rule that the children of each module can be put in an order in which each imports only those below it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::finding::Finding;
use crate::imports::{Import, imports};
use crate::modules::Crate;

/// For each pair of siblings, the imports from the first to the second.
type Graph<'a> = BTreeMap<(&'a str, &'a str), Vec<&'a Import<'a>>>;

pub(crate) fn check(tree: &Crate) -> Vec<Finding> {
    let imports: Vec<Import<'_>> = imports(tree);
    let mut findings: Vec<Finding> = Vec::new();
    let mut graphs: BTreeMap<&[String], Graph<'_>> = BTreeMap::new();
    let mut taken_from_root: BTreeSet<_> = BTreeSet::new();
    for import in &imports {
        if let Some((parent, from, to)) = import.between_siblings() {
            graphs.entry(parent).or_default().entry((from, to)).or_default().push(import);
        } else if import.to.is_empty() && taken_from_root.insert(import.file) {
            let problem: String = format!(
                "`{}` is defined in {}, which imports every module: move it to a module of its own",
                import.path,
                tree.root_file.display()
            );
            findings.push(Finding::new(import.file, import.line, problem));
        }
    }
    for graph in graphs.values() {
        for (&(from, to), imports) in graph {
            let Some(way_back) = shortest_path(graph, to, from) else { continue };
            let mut files: BTreeSet<_> = BTreeSet::new();
            for import in imports.iter().filter(|import| files.insert(import.file)) {
                let cycle: String = way_back.join(" -> ");
                let problem: String =
                    format!("`{}` is part of the import cycle {from} -> {cycle}", import.path);
                findings.push(Finding::new(import.file, import.line, problem));
            }
        }
    }
    findings
}

/// The path includes both of its ends.
fn shortest_path<'a>(graph: &Graph<'a>, start: &'a str, end: &str) -> Option<Vec<&'a str>> {
    let mut seen: BTreeSet<&str> = BTreeSet::from([start]);
    let mut paths: VecDeque<Vec<&str>> = VecDeque::from([vec![start]]);
    while let Some(path) = paths.pop_front() {
        let last: &str = path.last()?;
        if last == end {
            return Some(path);
        }
        for &(from, to) in graph.keys() {
            if from == last && seen.insert(to) {
                paths.push_back([path.as_slice(), &[to]].concat());
            }
        }
    }
    None
}

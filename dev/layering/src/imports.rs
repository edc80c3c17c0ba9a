//! Resolves the paths of a crate to the modules that they lead to.

use std::path::Path;

use crate::modules::{Crate, Module, ModulePath};

/// One module's use of another module of its crate.
pub(crate) struct Import<'a> {
    pub from: &'a ModulePath,
    pub to: ModulePath,
    pub file: &'a Path,
    pub line: usize,
    /// As it is written.
    pub path: String,
}

impl Import<'_> {
    /// The module that holds both ends, and which of its children each end is in. `None` if one end holds the other.
    pub fn between_siblings(&self) -> Option<(&[String], &str, &str)> {
        let depth: usize = self.from.iter().zip(&self.to).position(|(from, to)| from != to)?;
        Some((&self.from[..depth], &self.from[depth], &self.to[depth]))
    }
}

/// What a path names.
enum Target {
    Module(ModulePath),
    /// An item that this module defines.
    ItemOf(ModulePath),
    OtherCrate,
}

/// The names being looked up, each with its module. Globs may import each other, and this ends the circle.
type Pending<'a> = Vec<(ModulePath, &'a str)>;

/// Every import in `tree`. An import whose `to` is empty uses an item that the root's own file defines.
pub(crate) fn imports(tree: &Crate) -> Vec<Import<'_>> {
    let mut imports: Vec<Import<'_>> = Vec::new();
    for (from, module) in &tree.modules {
        for path in &module.code.paths {
            // Each prefix counts: a name that a sibling re-exports depends on that sibling and on its definition.
            for length in 1..=path.segments.len() {
                let is_prefix: bool = length < path.segments.len();
                let segments: &[String] = &path.segments[..length];
                let to: ModulePath = match resolve(tree, from, segments, is_prefix, &mut Vec::new())
                {
                    Some(Target::Module(to)) if !to.is_empty() => to,
                    Some(Target::ItemOf(to)) => to,
                    _ => continue,
                };
                if to != *from {
                    let written: String = path.segments.join("::");
                    imports.push(Import {
                        from,
                        to,
                        file: &module.file,
                        line: path.line,
                        path: written,
                    });
                }
            }
        }
    }
    imports
}

/// `is_prefix` says that more of the path follows, so that it cannot name a function.
fn resolve<'a>(
    tree: &'a Crate,
    from: &ModulePath,
    segments: &'a [String],
    is_prefix: bool,
    pending: &mut Pending<'a>,
) -> Option<Target> {
    let mut at: ModulePath = from.clone();
    for (index, segment) in segments.iter().enumerate() {
        match segment.as_str() {
            "crate" => at.clear(),
            "self" => {}
            "super" => at.truncate(at.len().saturating_sub(1)),
            name => {
                let is_prefix: bool = is_prefix || index + 1 < segments.len();
                match look_up(tree, &at, name, is_prefix, pending)? {
                    Target::Module(module) => at = module,
                    other => return Some(other),
                }
            }
        }
    }
    Some(Target::Module(at))
}

fn look_up<'a>(
    tree: &'a Crate,
    at: &ModulePath,
    name: &'a str,
    is_prefix: bool,
    pending: &mut Pending<'a>,
) -> Option<Target> {
    let module: &Module = tree.modules.get(at)?;
    let child: ModulePath = [at.as_slice(), &[name.to_owned()]].concat();
    // Functions and modules may share a name. Types, which can lead a path too, start with a capital.
    let can_be_item: bool = !is_prefix || name.starts_with(char::is_uppercase);
    if can_be_item && module.defines.contains(name) {
        return Some(Target::ItemOf(at.clone()));
    }
    if tree.modules.contains_key(&child) {
        return Some(Target::Module(child));
    }
    let key: (ModulePath, &str) = (at.clone(), name);
    if pending.contains(&key) {
        return None;
    }
    pending.push(key);
    let target: Option<Target> = look_up_in_uses(tree, at, name, is_prefix, pending);
    pending.pop();
    target
}

fn look_up_in_uses<'a>(
    tree: &'a Crate,
    at: &ModulePath,
    name: &'a str,
    is_prefix: bool,
    pending: &mut Pending<'a>,
) -> Option<Target> {
    let uses = &tree.modules.get(at)?.code.uses;
    if let Some(named) = uses.iter().find(|it| it.name.as_deref() == Some(name)) {
        let target: Option<Target> = resolve(tree, at, &named.path.segments, is_prefix, pending);
        return target.or(Some(Target::OtherCrate));
    }
    uses.iter().filter(|it| it.name.is_none()).find_map(|glob| {
        match resolve(tree, at, &glob.path.segments, true, pending)? {
            Target::Module(source) => look_up(tree, &source, name, is_prefix, pending),
            Target::ItemOf(_) | Target::OtherCrate => None,
        }
    })
}

//! The index that `depmod` writes beside a kernel's modules. The builder and `nd-init` both read it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

/// Where the initramfs keeps its modules and their index.
pub const FOLDER: &str = "/usr/lib/modules";

/// A kernel's modules, with their dependencies and aliases.
#[derive(Default)]
pub struct Index {
    modules: BTreeMap<String, Module>,
    /// Shell patterns, each with the module that it stands for.
    aliases: Vec<(CString, String)>,
    built_in: BTreeSet<String>,
}

#[derive(Default)]
struct Module {
    /// Relative to the index.
    file: String,
    /// The names or aliases of what is loaded first.
    needs: Vec<String>,
}

impl Index {
    /// Reads the index in a kernel's `/lib/modules/RELEASE`.
    pub fn read(folder: &Path) -> Result<Self> {
        let text = |name: &str| fs::read_to_string(folder.join(name));
        let dependencies = text("modules.dep").with_context(|| {
            format!(
                "cannot read {}/modules.dep; install that kernel, or run depmod for it",
                folder.display()
            )
        })?;
        let optional = |name| text(name).unwrap_or_default();
        let mut index =
            Self::parse(&dependencies, &optional("modules.softdep"), &optional("modules.alias"));
        index.built_in = optional("modules.builtin").lines().map(name_of).collect();
        Ok(index)
    }

    fn parse(dependencies: &str, soft_dependencies: &str, aliases: &str) -> Self {
        let mut index = Self::default();
        for (file, needs) in dependencies.lines().filter_map(|line| line.split_once(':')) {
            let needs = needs.split_whitespace().rev().map(name_of).collect();
            index.modules.insert(name_of(file), Module { file: file.to_owned(), needs });
        }
        for (name, rest) in soft_dependencies
            .lines()
            .filter_map(|line| line.strip_prefix("softdep ")?.split_once(" pre: "))
        {
            if let Some(module) = index.modules.get_mut(name) {
                module.needs.extend(
                    rest.split_whitespace().take_while(|&word| word != "post:").map(str::to_owned),
                );
            }
        }
        let aliases =
            aliases.lines().filter_map(|line| line.strip_prefix("alias ")?.rsplit_once(' '));
        index.aliases = aliases
            .filter_map(|(pattern, name)| Some((CString::new(pattern).ok()?, name.into())))
            .collect();
        index
    }

    /// Whether the kernel has `name`, as a module or built in.
    pub fn has(&self, name: &str) -> bool {
        self.built_in.contains(&name.replace('-', "_")) || !self.resolve(name).is_empty()
    }

    /// The modules that a name or an alias stands for.
    pub fn resolve(&self, request: &str) -> Vec<&str> {
        if let Some((name, _)) = self.modules.get_key_value(&request.replace('-', "_")) {
            return vec![name];
        }
        let Ok(request) = CString::new(request) else { return Vec::new() };
        // SAFETY: both are C strings that outlive the call.
        let fits = |pattern: &CString| unsafe { libc::fnmatch(pattern.as_ptr(), request.as_ptr(), 0) } == 0;
        self.aliases
            .iter()
            .filter(|(pattern, _)| fits(pattern))
            .map(|(_, name)| name.as_str())
            .collect()
    }

    /// The name and file of each module that `requests` stand for or need, in the order of loading.
    pub fn plan<'a>(&self, requests: impl IntoIterator<Item = &'a str>) -> Vec<(&str, &str)> {
        let mut seen: BTreeSet<&str> = BTreeSet::new();
        let mut plan: Vec<(&str, &str)> = Vec::new();
        for request in requests {
            self.visit(request, &mut seen, &mut plan);
        }
        plan
    }

    fn visit<'a>(
        &'a self,
        request: &str,
        seen: &mut BTreeSet<&'a str>,
        plan: &mut Vec<(&'a str, &'a str)>,
    ) {
        for name in self.resolve(request) {
            if let Some(module) = self.modules.get(name)
                && seen.insert(name)
            {
                for need in &module.needs {
                    self.visit(need, seen, plan);
                }
                plan.push((name, &module.file));
            }
        }
    }

    /// The modules whose files are under `folder`.
    pub(crate) fn under<'a>(&'a self, folder: &'a str) -> impl Iterator<Item = &'a str> {
        self.modules
            .iter()
            .filter(move |(_, module)| module.file.starts_with(folder))
            .map(|(name, _)| name.as_str())
    }

    /// The `modules.dep` and `modules.alias` of a folder that holds `plan`, each module as `NAME.ko`.
    pub(crate) fn subset(&self, plan: &[(&str, &str)]) -> (String, String) {
        let names: BTreeSet<&str> = plan.iter().map(|&(name, _)| name).collect();
        let modules = self.modules.iter().filter(|(name, _)| names.contains(name.as_str()));
        let dependencies = modules.map(|(name, module)| {
            let needs = module.needs.iter().rev().flat_map(|need| self.resolve(need));
            format!("{name}.ko:{}\n", needs.map(|need| format!(" {need}.ko")).collect::<String>())
        });
        let aliases = self.aliases.iter().filter(|(_, name)| names.contains(name.as_str()));
        let aliases =
            aliases.map(|(pattern, name)| format!("alias {} {name}\n", pattern.to_string_lossy()));
        (dependencies.collect(), aliases.collect())
    }
}

fn name_of(file: &str) -> String {
    let file = file.rsplit('/').next().unwrap_or(file);
    file.split('.').next().unwrap_or(file).replace('-', "_")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn index() -> Index {
        Index::parse(
            "net/card.ko.xz: lib/mii-bus.ko.xz lib/core.ko.xz\nlib/mii-bus.ko.xz: lib/core.ko.xz\nlib/core.ko.xz:\n\
             lib/sum.ko.xz:\nnet/other.ko.xz:\n",
            "softdep card pre: crypto-sum post: other\nsoftdep core pre: card\n",
            "# Aliases\nalias pci:v000010ECd0000816[18]* card\nalias crypto-sum sum\nalias pci:v1* other\n",
        )
    }

    fn order<'a>(index: &'a Index, request: &str) -> Vec<&'a str> {
        index.plan([request]).into_iter().map(|(name, _)| name).collect()
    }

    #[test]
    fn a_device_gets_its_driver_after_all_that_the_driver_needs() {
        assert_eq!(
            order(&index(), "pci:v000010ECd00008168sv0"),
            ["core", "mii_bus", "sum", "card"]
        );
        assert!(order(&index(), "pci:v000010ECd00008167sv0").is_empty());
    }

    #[test]
    fn a_subset_loads_as_the_whole_does() {
        let whole = index();
        let (dependencies, aliases) = whole.subset(&whole.plan(["card"]));
        let subset = Index::parse(&dependencies, "", &aliases);
        assert_eq!(order(&subset, "pci:v000010ECd00008161"), order(&whole, "card"));
        assert!(subset.has("mii-bus") && !subset.has("other") && !subset.has("pci:v1"));
    }
}

//! Reads the manifests, and the crates that they declare.

use std::fs;
use std::path::{Path, PathBuf};

use toml::{Table, Value};

use crate::modules::Crate;

/// The sources of every library and program of a workspace.
pub struct Workspace {
    pub(crate) packages: Vec<Package>,
    only: Option<String>,
}

pub(crate) struct Package {
    pub name: String,
    /// Relative to the workspace's root.
    pub folder: PathBuf,
    /// Each with its line in the manifest. Those for tests alone are left out.
    pub dependencies: Vec<(String, usize)>,
    pub library: Option<Crate>,
    pub runs_doc_tests: bool,
    pub programs: Vec<Crate>,
}

impl Workspace {
    /// Reads the workspace whose Cargo.toml is in `root`. The error names the file that cannot be read or parsed.
    pub fn read(root: &Path) -> Result<Self, String> {
        let (_, manifest) = read_manifest(root)?;
        let members: &Vec<Value> = field(&manifest, "workspace", "members")
            .and_then(Value::as_array)
            .ok_or_else(|| format!("the manifest in {} lists no members", root.display()))?;
        let mut folders: Vec<PathBuf> = Vec::new();
        for member in members.iter().filter_map(Value::as_str) {
            match member.strip_suffix("/*") {
                Some(parent) => folders.extend(entries(root, Path::new(parent))),
                None => folders.push(member.into()),
            }
        }
        let packages = folders.into_iter().map(|folder| Package::read(root, folder));
        Ok(Self { packages: packages.collect::<Result<_, _>>()?, only: None })
    }

    /// Limits the findings to the package with this name or folder.
    pub fn keep_only(&mut self, name: &str) -> Result<(), String> {
        let is_named =
            |package: &&Package| package.name == name || package.folder == Path::new(name);
        let Some(package) = self.packages.iter().find(is_named) else {
            let names: Vec<&str> = self.packages.iter().map(|it| it.name.as_str()).collect();
            return Err(format!("there is no crate {name}: name one of {}", names.join(", ")));
        };
        self.only = Some(package.name.clone());
        Ok(())
    }

    pub(crate) fn selected(&self) -> impl Iterator<Item = &Package> {
        self.packages.iter().filter(|it| self.only.as_ref().is_none_or(|only| *only == it.name))
    }
}

impl Package {
    fn read(root: &Path, folder: PathBuf) -> Result<Self, String> {
        let (text, manifest) = read_manifest(&root.join(&folder))?;
        let name: &str = field(&manifest, "package", "name")
            .and_then(Value::as_str)
            .ok_or_else(|| format!("the manifest in {} names no package", folder.display()))?;
        let mut dependencies: Vec<(String, usize)> = Vec::new();
        for (key, value) in
            manifest.get("dependencies").and_then(Value::as_table).into_iter().flatten()
        {
            let is_its_line = |line: &str| line.split(['.', ' ', '=']).next() == Some(key);
            let line: usize = text.lines().position(is_its_line).unwrap_or(0) + 1;
            let package: &str = value.get("package").and_then(Value::as_str).unwrap_or(key);
            dependencies.push((package.to_owned(), line));
        }

        let mut library: Option<Crate> = None;
        let library_file: PathBuf = folder.join("src/lib.rs");
        if root.join(&library_file).exists() {
            library = Some(Crate::read(root, &library_file)?);
        }
        let programs = program_files(root, &folder, &manifest);
        let programs = programs.iter().map(|file| Crate::read(root, file));
        Ok(Self {
            name: name.to_owned(),
            dependencies,
            library,
            runs_doc_tests: field(&manifest, "lib", "doctest") != Some(&Value::Boolean(false)),
            programs: programs.collect::<Result<_, _>>()?,
            folder,
        })
    }

    pub fn crates(&self) -> impl Iterator<Item = &Crate> {
        self.library.iter().chain(&self.programs)
    }
}

fn program_files(root: &Path, folder: &Path, manifest: &Table) -> Vec<PathBuf> {
    let mut files: Vec<PathBuf> = vec![folder.join("src/main.rs")];
    for entry in entries(root, &folder.join("src/bin")) {
        files.push(entry.join("main.rs"));
        files.push(entry);
    }
    let declared = manifest.get("bin").and_then(Value::as_array).into_iter().flatten();
    files.extend(declared.filter_map(|bin| Some(folder.join(bin.get("path")?.as_str()?))));
    files.retain(|file| root.join(file).is_file());
    files.sort();
    files.dedup();
    files
}

/// What `folder` holds, in order, relative to `root`. Nothing if it does not exist.
fn entries(root: &Path, folder: &Path) -> Vec<PathBuf> {
    let listing = fs::read_dir(root.join(folder)).into_iter().flatten().flatten();
    let mut entries: Vec<PathBuf> = listing.map(|entry| folder.join(entry.file_name())).collect();
    entries.sort();
    entries
}

fn read_manifest(folder: &Path) -> Result<(String, Table), String> {
    let file: PathBuf = folder.join("Cargo.toml");
    let text: String = fs::read_to_string(&file)
        .map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    let table: Table =
        text.parse().map_err(|error| format!("cannot parse {}: {error}", file.display()))?;
    Ok((text, table))
}

fn field<'a>(manifest: &'a Table, section: &str, key: &str) -> Option<&'a Value> {
    manifest.get(section)?.get(key)
}

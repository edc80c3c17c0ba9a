//! The list of rules.

use crate::finding::Finding;
use crate::workspace::{Package, Workspace};
use crate::{cycles, packages, server};

/// One rule of the workspace's structure. Test code, and the `#[doc(hidden)]` items that keep old names, are exempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// The children of a module do not import each other in a circle, and none uses what the crate's root defines.
    Cycles,
    /// Each folder of nd-server imports only those below it.
    Layers,
    /// No door imports another door, and no backend another backend.
    Independence,
    /// No identifier in the server's core has a word for a backend or a protocol.
    CoreWords,
    /// No library depends on a program, and no protocol's crate on that of another protocol.
    Dependencies,
    /// Every library has `missing_docs`, and an example at its top that runs.
    Documentation,
    /// No library, program or fuzz target uses `#[path]`.
    PathAttributes,
}

impl Rule {
    /// Every rule.
    pub const ALL: [Self; 7] = [
        Self::Cycles,
        Self::Layers,
        Self::Independence,
        Self::CoreWords,
        Self::Dependencies,
        Self::Documentation,
        Self::PathAttributes,
    ];

    /// The places that break this rule, in order of file and line.
    pub fn check(self, workspace: &Workspace) -> Vec<Finding> {
        let mut findings: Vec<Finding> =
            workspace.selected().flat_map(|it| self.check_package(workspace, it)).collect();
        findings.sort();
        findings
    }

    fn check_package(self, workspace: &Workspace, package: &Package) -> Vec<Finding> {
        let server = package.library.iter().filter(|_| package.name == "nd-server");
        match self {
            Self::Cycles => package.crates().flat_map(cycles::check).collect(),
            Self::Layers => server.flat_map(server::check_layers).collect(),
            Self::Independence => server.flat_map(server::check_independence).collect(),
            Self::CoreWords => server.flat_map(server::check_core_words).collect(),
            Self::Dependencies => packages::check_dependencies(workspace, package),
            Self::Documentation => packages::check_documentation(package),
            Self::PathAttributes => packages::check_path_attributes(package),
        }
    }
}
